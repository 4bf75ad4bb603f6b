-- before eK3nDmMCoih2m_MMTCckPWLuGUR1fhgEqd9ArpjaUNH186uxiuRipDqDEWjSx8E54ErmW60XYbjQ3U9NZxNgkZTqtjzGeJQwFdozrOqEa--2E6bBWiFT9H6kbec-U5yeAPwNAm6IxxSCtR7bZ-zitf0K1uZ7dWf5ozIp3u_k1AXTtFLTbpglOe6TWmBOArsgYiErYLeV4KRy7HPMnsoF54xm0g7sYWS-f0hNmEKTwLXavVzYqMdMmBDhqgNm_.0yfCxNsbqPSZqBG12br_g01QhLm8Vhv-I5ciWlQx4EE
-- after e5ljKIIVs4rLc-w4gnMF1A1CrjZCgz8mUSIaoi2rlNmGqk2QkV9NyAiRikgFzH1AwmyQVYXOXBOiIGJbG5tUdEIa9EGYy5NhTSjtFNtavH3aMyPQn7A8WN9zgixkvAf1gsjezv7K644Z5d0zj2hnie_s-gI76vj5oZLPKNxZRE5XxjgaeklJrJh1PXAxlr7pH5PErEIreJdosw4qONlyybbuooW37uPivqOnnmcjfOYcyDUZJMVzcHxEK39bM_zB2gONntL6RBOCF.-9Pc_rpqkF2B_N4XoPyMjiieEMmqIvPC6cYPJ8If7-4
BEGIN TRANSACTION;
CREATE TABLE authz_schema (
	component VARCHAR(64) NOT NULL,
	version INTEGER NOT NULL,
	PRIMARY KEY (component)
);
INSERT INTO "authz_schema" VALUES('users',1);
CREATE TABLE authz_user_links (
	provider TEXT NOT NULL,
	subject TEXT NOT NULL,
	user_id TEXT NOT NULL,
	PRIMARY KEY (provider, subject),
	FOREIGN KEY(user_id) REFERENCES authz_users (id)
);
CREATE TABLE authz_users (
	id TEXT NOT NULL,
	name TEXT NOT NULL,
	name_key TEXT NOT NULL,
	password_hash TEXT,
	disabled BOOLEAN NOT NULL,
	roles TEXT NOT NULL,
	data TEXT NOT NULL,
	PRIMARY KEY (id),
	UNIQUE (name_key)
);
INSERT INTO "authz_users" VALUES('def4bd33-aca2-4d53-bba5-a4da906cb78d','ada','ada','$argon2id$v=19$m=19456,t=2,p=1$hwscBTWFyYN9iva6R/L8qA$lN03DtCwyYtgkbQL37kga99pcpcRjA8krdAtUm9MUpQ',0,'[]','{} ');
CREATE INDEX ix_authz_user_links_user_id ON authz_user_links (user_id);
COMMIT;
