-- ended ez98HL9ax8q4CcI8PlqIWE_Co2wMtfmgXZPGsN1pQSubO31MQe3kGjklfP837g0waF-EolOWkZKotgaZV9iIJD4jGShvgnwxR1PWV9jJJ2_vyXTaGHLycWYe_agZ7f-KYspzLHi3pBWYDO79vugNFGYen5cInJkKX53TDgQYY4dXv3WZ6Z5rFGgHbzHbJA2OStW8x9S5XKbAm1VAdsHP5IbG8CgpU3VQJx0D2hxMODOOurywnhSBYl_9Ujw.UXELx4kewfEzuws8tAwIjuw9tXZ4X8S6QWvHO_hbohI
-- changed enwSrgLGMpHNhzZjieU7xmYotEjpTbwWQR-p--CyDvWQmgb4ZwpFSRNUJZzcFlTNAQT8Ft9onpyryHcc8FmLRQ-8kCb7l3zVznof5TdtHQ_6kgjz6YiQ6M6thoMNI420LhU6PJAjJ8EP9QIw0jm28KGZLIDi1AhrNfOMXIFUtCre6mS_RITaJmBAoYxtTBfa1Q8HbVJ3L3WWKq8Q1iatpJR7rsQ6KtoZrsPp-1TIs5Sc_wgQyIRHvzglK8w.WzFLczmrvwYEZ-9Bxy78ryhQNpvEl27VQRz1B_tHU2U
-- long eqMNncUE6SMx1VWMP33jHteglK2BFnZkjmG9HJ7fF53dfltoc_wns_dv2WPxuiVMe0ViUDqGkxCbaFXxmzhbJMjNRa9vefHGg0h-yfIA3J-b1Or8wMsKy_stwBr91riN61F2qrXnkXB0ZKnCj2WfSQp17Lkg7RkCFMilNI5e9MMnf5kWaaDApsg51Mx2SlxsYLifxWFCplhZzyP5SEG3eZpq6.hlZl7vqStSP-2wEhWz6Zikj-ZHdwS9j6ysoNJWjOmLo
BEGIN TRANSACTION;
CREATE TABLE authz_counters (
	"key" VARCHAR(64) NOT NULL,
	value BIGINT NOT NULL,
	resets_at DOUBLE NOT NULL,
	PRIMARY KEY ("key")
);
CREATE TABLE authz_revocations (
	position BIGINT NOT NULL,
	notice TEXT NOT NULL,
	keep_until DOUBLE NOT NULL,
	PRIMARY KEY (position)
);
INSERT INTO "authz_revocations" VALUES(1,'["jkh0yux0","l","nr7eHu_KyXex4avEpEqQsg",1800000000000,1800002100.0]',1800002100.0);
INSERT INTO "authz_revocations" VALUES(2,'["YQxlU2w4","r","1",1800000000001,1800001200.0]',1800001200.0);
INSERT INTO "authz_revocations" VALUES(3,'["lc0cqwT1","h","",1800000000002,1807862700.0]',1807862700.0);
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
CREATE INDEX authz_sessions_by_expiry ON authz_sessions (expires_at);
CREATE INDEX authz_sessions_by_owner ON authz_sessions (owner, position);
CREATE INDEX authz_revocations_by_expiry ON authz_revocations (keep_until);
CREATE INDEX authz_counters_by_expiry ON authz_counters (resets_at);
COMMIT;
