BEGIN TRANSACTION;
CREATE TABLE authz_policy_log (
	log VARCHAR(16) NOT NULL, 
	is_snapshot BOOLEAN NOT NULL, 
	position BIGINT NOT NULL, 
	part INTEGER NOT NULL, 
	parts INTEGER NOT NULL, 
	follows VARCHAR(32) NOT NULL, 
	token VARCHAR(32) NOT NULL, 
	credit BIGINT NOT NULL, 
	steps TEXT NOT NULL, 
	PRIMARY KEY (log, is_snapshot, position, part)
);
INSERT INTO "authz_policy_log" VALUES('rbac',0,1,0,1,'','bfda7986177343fb',1000,'[["define","publish","operation","Publish an article",null,"2a5725b25c3ad0b0"],["define","r\u00e9daction","role","",null,"10f2f86c2161a008"],["link","r\u00e9daction","staff"],["link","r\u00e9daction","publish"]]');
INSERT INTO "authz_policy_log" VALUES('rbac',1,1,0,1,'','bfda7986177343fb',1000,'[["define","publish","operation","Publish an article",null,"2a5725b25c3ad0b0"],["define","r\u00e9daction","role","",null,"10f2f86c2161a008"],["link","r\u00e9daction","staff"],["link","r\u00e9daction","publish"]]');
INSERT INTO "authz_policy_log" VALUES('rbac',0,2,0,1,'bfda7986177343fb','02a0c921108f0398',998,'[["define","temp","role","",null,"53ddd784b896506d"],["link","temp","publish"]]');
INSERT INTO "authz_policy_log" VALUES('rbac',0,3,0,1,'02a0c921108f0398','f018dacfd9dd811b',997,'[["assign","1","r\u00e9daction","on_duty"]]');
INSERT INTO "authz_policy_log" VALUES('rbac',0,4,0,1,'f018dacfd9dd811b','4be60ae03d683af9',996,'[["assign","2","staff",null]]');
INSERT INTO "authz_policy_log" VALUES('rbac',0,5,0,1,'4be60ae03d683af9','8be8aae6d1646614',995,'[["revoke","2","staff"]]');
INSERT INTO "authz_policy_log" VALUES('rbac',0,6,0,1,'8be8aae6d1646614','b4bc3aa83815c61c',994,'[["link","staff","publish"]]');
INSERT INTO "authz_policy_log" VALUES('rbac',0,7,0,1,'b4bc3aa83815c61c','6b1ef74fedf7bcc5',993,'[["unlink","staff","publish"]]');
INSERT INTO "authz_policy_log" VALUES('acl',0,1,0,1,'','737a3cc9848ed3c1',1000,'[["add","paper","","The Daily Example","publication",null],["add","sport","paper",null,null,null],["join","desks","sport"],["set_entry","object","paper","read","role","staff",true,""]]');
INSERT INTO "authz_policy_log" VALUES('acl',1,1,0,1,'','737a3cc9848ed3c1',1000,'[["add","paper","","The Daily Example","publication",null],["add","sport","paper",null,null,null],["add_class","desks"],["join","desks","sport"],["set_entry","object","paper","read","role","staff",true,""]]');
INSERT INTO "authz_policy_log" VALUES('acl',0,2,0,1,'737a3cc9848ed3c1','6de49810096d45cc',988,'[["add","news","",null,null,null],["move","news","paper","paper"],["rename","news","News"],["add","gone","",null,null,null],["join","old","gone"],["leave","old","gone"],["remove_class","old"],["remove","gone"],["set_entry","class","desks","edit","role","r\u00e9daction",true,"10f2f86c2161a008"],["set_entry","object","paper","*","role","temp",true,"53ddd784b896506d"],["set_entry","object","paper","*","user","1",false,""],["clear_entry","object","paper","*","user","1"]]');
INSERT INTO "authz_policy_log" VALUES('rbac',0,8,0,1,'6b1ef74fedf7bcc5','d498249e6dc7bc5e',992,'[["erase","temp"]]');
INSERT INTO "authz_policy_log" VALUES('acl',0,3,0,1,'6de49810096d45cc','a7019d1a1d33b2d0',987,'[["forget_role","temp","53ddd784b896506d"]]');
INSERT INTO "authz_policy_log" VALUES('acl',0,4,0,1,'a7019d1a1d33b2d0','5a0f55aca4d1faf7',986,'[["set_entry","object","news","read","user","1",false,""]]');
CREATE TABLE authz_schema (
	component VARCHAR(64) NOT NULL, 
	version INTEGER NOT NULL, 
	PRIMARY KEY (component)
);
INSERT INTO "authz_schema" VALUES('policy',1);
COMMIT;
