-- kept authz_ewzDfnapdm_cCWAiGgqhGb2X82hWjLGh0NeCwb8Jn-WN9Ygt0NhVAa3ui7Zqx5qR6KZctfHA73ReaeMijhnn1YVxQWw_LvHdJoIFGr3C67alppHXrFt_XL3oTOet-hON2TBv0qW60NxHCweAsYIdsutPXn7GVPudyns0UwaRcWLS-q_dsTmPgb5lyugjq7uljzXc9IfJwyxbgIceqRPoxupYlARcp3ZFlexw8L1Cb5DcU8X2kKOmGfe8.we822PRv0dpnFGQHV42Tm0y9P988JRg1ogSuHV1LQOk
-- other authz_eqzw9zHmkWU1qQ3KCi1osB442M1hkpFbs1RQ1ur_fi3XY3x-PMbkPxlyGbTyilpaJ6WAu8isGCEiCnRqtdnzBLwqhCO-kIAsNPTUn1REwcwf2zk5GGY_B_3uNV-8Tyn5eE-QnRehg_R-sL4W9Tl5u_s-MemcD2j6DUSrI9sKBb8azqPzRxdO4QhyspFqsKId2OS59PUX6bFZBRiXO9fQ44RWs62kW0dRSIpaIkv8VESxzPtEOQQ50Lac.r2n3VyCKpZgOpxoYCqn_E42fmPFeFSDmlm11uvmGfo0
BEGIN TRANSACTION;
CREATE TABLE authz_counters (
	"key" VARCHAR(64) NOT NULL,
	value BIGINT NOT NULL,
	resets_at DOUBLE NOT NULL,
	PRIMARY KEY ("key")
);
INSERT INTO "authz_counters" VALUES('pair:a15c867271f0cb97b1d5c631c9b69c7c',10,1800000900.0);
INSERT INTO "authz_counters" VALUES('address:846488f1dc5c07b4cebe5c14e0814b7b',10,1800000900.0);
INSERT INTO "authz_counters" VALUES('name:81b637d8fcd2c6da6359e6963113a117',10,1800000900.0);
INSERT INTO "authz_counters" VALUES('pair:a15c867271f0cb97b1d5c631c9b69c7c:failed',10,1800000900.0);
INSERT INTO "authz_counters" VALUES('password:ca982cd6c3906eb09065061773574b5f',10,1800000900.0);
INSERT INTO "authz_counters" VALUES('passwords:1efa3488a31f3a458df44853c9213605',1,1800000900.0);
INSERT INTO "authz_counters" VALUES('spelling:f436b4d70960537fa51d8736308ef9a5',10,1800000900.0);
INSERT INTO "authz_counters" VALUES('password:1fac473f229499bb6d87218edccce790',10,1800000900.0);
INSERT INTO "authz_counters" VALUES('passwords:8cc203d3fe7f266d5febb7dda66ef617',1,1800000900.0);
INSERT INTO "authz_counters" VALUES('spelling:fb421edefd8b43b46174f345ab89eb14',10,1800000900.0);
CREATE TABLE authz_revocations (
	position BIGINT NOT NULL,
	notice TEXT NOT NULL,
	keep_until DOUBLE NOT NULL,
	PRIMARY KEY (position)
);
INSERT INTO "authz_revocations" VALUES(1,'["CKKNyu7W","k","oTWsPp2FLmhhuJci3_Uf4w:LtFgklSCZIVh",1800000000000,1800003900.0]',1800003900.0);
INSERT INTO "authz_revocations" VALUES(2,'["vLNrTwGk","u","76381151-cda1-44aa-9d9d-e8b657baf236",1800000000001,1802592300.0]',1802592300.0);
INSERT INTO "authz_revocations" VALUES(3,'["p9ZRSSfx","k","oTWsPp2FLmhhuJci3_Uf4w:1800000000001",1800000000002,1800003900.0]',1800003900.0);
INSERT INTO "authz_revocations" VALUES(4,'["xL7Wq4Wf","k","oTWsPp2FLmhhuJci3_Uf4w:LtFgklSCZIVh",1800000000003,1800003900.0]',1800003900.0);
CREATE TABLE authz_schema (
	component VARCHAR(64) NOT NULL,
	version INTEGER NOT NULL,
	PRIMARY KEY (component)
);
INSERT INTO "authz_schema" VALUES('sessions',1);
INSERT INTO "authz_schema" VALUES('users',1);
CREATE TABLE authz_sessions (
	"key" VARCHAR(25) NOT NULL,
	owner VARCHAR(32),
	position BIGINT NOT NULL,
	ticket BLOB NOT NULL,
	data BLOB NOT NULL,
	expires_at DOUBLE NOT NULL,
	PRIMARY KEY ("key")
);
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
INSERT INTO "authz_users" VALUES('76381151-cda1-44aa-9d9d-e8b657baf236','ada','ada','$argon2id$v=19$m=19456,t=2,p=1$wxiNfdpSgQhXb5RpUjQEZQ$X5pJ8UAAUhnhU2dsYagqwU/y3zzGCvyk9FywUwyRzQc',0,'[]','{}');
INSERT INTO "authz_users" VALUES('fd113a0b-d935-4cea-a736-326175950653','bob','bob','$argon2id$v=19$m=19456,t=2,p=1$MRAEMfgMqIehnGMjDbQDeQ$XjbopogWMGFcpA3NKqPs1t+vD19EEQhYPKfEC6FOXkk',0,'[]','{}');
CREATE INDEX authz_sessions_by_expiry ON authz_sessions (expires_at);
CREATE INDEX authz_sessions_by_owner ON authz_sessions (owner, position);
CREATE INDEX authz_revocations_by_expiry ON authz_revocations (keep_until);
CREATE INDEX authz_counters_by_expiry ON authz_counters (resets_at);
CREATE INDEX ix_authz_user_links_user_id ON authz_user_links (user_id);
COMMIT;
