"""A real slapd with a few fictional people. Each password is the uid followed by "-secret"."""

import base64
import subprocess
from pathlib import Path

import pytest

from tests.support.processes import Server, find_program, free_port

BASE = "dc=example,dc=org"
READER = f"cn=reader,{BASE}"

CONFIG = """
include {schemas}/core.schema
include {schemas}/cosine.schema
include {schemas}/inetorgperson.schema
include {schemas}/nis.schema
attributetype ( 1.2.840.113556.1.4.221 NAME 'sAMAccountName' EQUALITY caseIgnoreMatch
  SYNTAX 1.3.6.1.4.1.1466.115.121.1.15 )
attributetype ( 1.2.840.113556.1.4.782 NAME 'objectCategory' EQUALITY caseIgnoreMatch
  SYNTAX 1.3.6.1.4.1.1466.115.121.1.15 )
attributetype ( 1.2.840.113556.1.4.2 NAME 'objectGUID' SYNTAX 1.3.6.1.4.1.1466.115.121.1.40 )
moduleload back_mdb
moduleload memberof
{tls}
# As Active Directory does, take a name with an empty password for an anonymous bind.
allow bind_anon_dn
database mdb
suffix "{base}"
directory {folder}
dbnosync
overlay memberof
limits dn.exact="cn=limited,{base}" size=1
access to attrs=userPassword by * auth
access to dn.subtree="ou=groups,{base}" by dn.one="{base}" read
access to * by * read
"""


def entry(dn, classes, **attributes):
    lines = [("dn", dn), *(("objectClass", name) for name in classes.split())]
    for name, values in attributes.items():
        lines += [(name, value) for value in (values if isinstance(values, list) else [values])]
    encoded = [(name, value if isinstance(value, bytes) else value.encode()) for name, value in lines]
    return "".join(f"{name}:: {base64.b64encode(value).decode()}\n" for name, value in encoded) + "\n"


def person(cn, uid, **attributes):
    attributes = {"userPassword": f"{uid}-secret", "uid": uid, "sn": "Fictional", **attributes}
    return entry(f"cn={cn},ou=people,{BASE}", "inetOrgPerson extensibleObject", **attributes)


def group(rdn, *members):
    return entry(
        f"{rdn},ou=groups,{BASE}", "groupOfNames", member=[f"cn={cn},ou=people,{BASE}" for cn in members]
    )


ENTRIES = [
    entry(BASE, "dcObject organization", o="Example"),
    *(entry(f"ou={unit},{BASE}", "organizationalUnit") for unit in ("people", "groups")),
    entry(f"ou=clubs,ou=groups,{BASE}", "organizationalUnit"),
    *(entry(f"cn={cn},{BASE}", "person", sn=cn, userPassword=f"{cn}-secret") for cn in ("reader", "limited")),
    person(
        "Ada",
        "ada",
        entryUUID="11111111-2222-4333-8444-555555555555",
        mail="ada@example.org",
        telephoneNumber=["555 0100", "555 0101"],
        memberOf=[f"cn=admins,ou=groups,{BASE}", f"cn=Sales\\, North,ou=groups,{BASE}"],
    ),
    person("Bob", "bob", memberOf=f"cn=admins,ou=clubs,ou=groups,{BASE}"),
    person("Zoë (a*b)\\, Jr", "zoë(*)\\", userPassword="pä\u00adss\u2168 "),
    person("Twin One", "twin"),
    person("Twin Two", "twin"),
    entry(f"cn=Keyless,ou=people,{BASE}", "inetOrgPerson", sn="Fictional", uid="keyless"),
    person(
        "Win",
        "unix-win",
        sAMAccountName="Win",
        objectCategory="person",
        objectGUID=bytes.fromhex("33221100554477668899aabbccddeeff"),
    ),
    person("Laptop", "unix-laptop", sAMAccountName="LAPTOP$", objectCategory="computer"),
    group("cn=admins", "Ada", "Zoë (a*b)\\, Jr"),
    group("cn=Sales\\, North", "Ada"),
    group("cn=admins,ou=clubs", "Bob"),
    entry(f"cn=shell,ou=groups,{BASE}", "posixGroup", gidNumber="500", memberUid="bob"),
]


def make_slapd(folder, *, tls):
    """Return a server that is not yet started. Its `output()` holds a line for each operation."""
    from tests.support.certificates import write_certificates

    slapd, slapadd = (find_program(name, package="slapd") for name in ("slapd", "slapadd"))
    schemas = next(filter(Path.is_dir, map(Path, ["/etc/ldap/schema", "/etc/openldap/schema"])), None)
    files = write_certificates(folder)
    settings = f"TLSCertificateFile {files.certificate}\nTLSCertificateKeyFile {files.key}" if tls else ""
    config = folder / "slapd.conf"
    config.write_text(CONFIG.format(schemas=schemas, base=BASE, folder=folder, tls=settings))
    subprocess.run([slapadd, "-q", "-f", config], input="".join(ENTRIES), text=True, check=True)
    port, tls_port = free_port(), free_port()
    listeners = f"ldaps://127.0.0.1:{tls_port} " * tls + f"ldap://127.0.0.1:{port}"
    server = Server([slapd, "-f", config, "-h", listeners, "-d", "stats"], port)
    server.url, server.tls_port, server.ca_file = f"ldap://127.0.0.1:{port}", tls_port, files.ca
    return server


@pytest.fixture(scope="session")
def slapd(tmp_path_factory):
    with make_slapd(tmp_path_factory.mktemp("slapd"), tls=True) as server:
        yield server
