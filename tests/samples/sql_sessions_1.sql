BEGIN TRANSACTION;
CREATE TABLE authz_counters (
	"key" VARCHAR(64) NOT NULL,
	value BIGINT NOT NULL,
	resets_at DOUBLE NOT NULL,
	PRIMARY KEY ("key")
);
INSERT INTO "authz_counters" VALUES('name',3,1800000030.25);
CREATE TABLE authz_revocations (
	position BIGINT NOT NULL,
	notice TEXT NOT NULL,
	keep_until DOUBLE NOT NULL,
	PRIMARY KEY (position)
);
INSERT INTO "authz_revocations" VALUES(1,'["R0xGIvcK","u","bob",1800000000123,1800000600.25]',1800000600.25);
CREATE TABLE authz_schema (
	component VARCHAR(64) NOT NULL,
	version INTEGER NOT NULL,
	PRIMARY KEY (component)
);
INSERT INTO "authz_schema" VALUES('sessions',1);
CREATE TABLE authz_sessions (
	"key" VARCHAR(25) NOT NULL,
	owner VARCHAR(32),
	position BIGINT NOT NULL,
	ticket BLOB NOT NULL,
	data BLOB NOT NULL,
	expires_at DOUBLE NOT NULL,
	PRIMARY KEY ("key")
);
INSERT INTO "authz_sessions" VALUES('_e5AAAAAAAAAAAAAAAAAAAAAA','fdee430d40bd57deeac186cd9790033d',1,X'6669727374207469636B6574',X'34203520636172745B312C325D32203420C3A96E756C6C',1800000600.25);
INSERT INTO "authz_sessions" VALUES('_e5BBBBBBBBBBBBBBBBBBBBBB','fdee430d40bd57deeac186cd9790033d',2,X'7365636F6E64',X'',1800000600.25);
CREATE INDEX authz_sessions_by_expiry ON authz_sessions (expires_at);
CREATE INDEX authz_sessions_by_owner ON authz_sessions (owner, position);
CREATE INDEX authz_revocations_by_expiry ON authz_revocations (keep_until);
CREATE INDEX authz_counters_by_expiry ON authz_counters (resets_at);
COMMIT;
