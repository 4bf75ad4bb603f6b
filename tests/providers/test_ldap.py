import asyncio
import socketserver
import subprocess
import sys
import threading

import pytest

from starlette_authz.accounts.external import ExternalIdentity
from starlette_authz.base.errors import ConfigError, LoginFailed, Unavailable
from starlette_authz.ldap import Ldap
from starlette_authz.providers.ldap.connection import Result
from starlette_authz.providers.ldap.provider import _require_success
from starlette_authz.providers.ldap.settings import fold_dn, parse_addresses
from tests.support.accounts import HOME, authenticator_for
from tests.support.certificates import write_certificates
from tests.support.ldap_fixtures import BASE, READER, make_slapd
from tests.support.processes import free_port

ADA_ID = "11111111-2222-4333-8444-555555555555"
ZOE = ("zoë(*)\\", "pä\u00adss\u2168 ")
ROLE_MAP = {
    "CN=Admins, OU=Groups, DC=example, DC=org": "admin, staff",
    f"cn=Sales\\2C North,ou=groups,{BASE}": "sales",
    f"cn=shell,ou=groups,{BASE}": "shell",
}


def directory(url, **options):
    return Ldap(url, **{"base_dn": BASE, "bind_dn": READER, "bind_password": "reader-secret", **options})


async def refusal(provider, name, password):
    with pytest.raises(LoginFailed) as caught:
        await provider._check_password(name, password)
    return caught.value.reason


async def outage(provider):
    with pytest.raises(Unavailable) as caught:
        await provider._check_password("ada", "ada-secret")
    assert "-secret" not in str(caught.value)
    return str(caught.value)


async def test_identity_has_the_entrys_permanent_id_and_own_spelling(slapd):
    provider = directory(slapd.url, data_attributes="mail, telephoneNumber, title")
    data = {"mail": "ada@example.org", "telephoneNumber": ["555 0100", "555 0101"]}
    found = await provider._check_password("ADA ", "ada-secret")
    assert found == ExternalIdentity(ADA_ID, "ada", (), data)


async def test_search_may_be_anonymous(slapd):
    assert (await Ldap(slapd.url, base_dn=BASE)._check_password("ada", "ada-secret")).subject == ADA_ID


async def test_name_and_password_reach_the_directory_byte_for_byte(slapd):
    assert (await directory(slapd.url)._check_password(*ZOE)).name == ZOE[0]
    assert await refusal(directory(slapd.url), ZOE[0], "pässIX ") == "wrong_password"


@pytest.mark.parametrize(
    ("name", "password", "reason"),
    [
        ("ada", "bob-secret", "wrong_password"),
        pytest.param("ada", "\u00ad", "wrong_password", id="empty-after-saslprep"),
        ("keyless", "anything", "wrong_password"),
        ("nobody", "ada-secret", "unknown_user"),
        pytest.param("twin", "twin-secret", "unknown_user", id="two-entries"),
        pytest.param("LAPTOP$", "unix-laptop-secret", "unknown_user", id="computer"),
        *((name, "ada-secret", "unknown_user") for name in ("*", "ad*", "x)(uid=ada", "\\61da", "{name}")),
    ],
)
async def test_refusals(slapd, name, password, reason):
    assert await refusal(directory(slapd.url), name, password) == reason


@pytest.mark.parametrize(
    ("name", "password"),
    [
        *(("ada", password) for password in ("", "\0", "ada-secret\0x", "\ud800")),
        *((name, "ada-secret") for name in ("", " ", "a  da", "ada\0", "a\u200bda", "\ud800", "a" * 257)),
    ],
)
async def test_unfit_input_is_refused_before_any_connection(name, password):
    assert await refusal(directory(f"ldap://127.0.0.1:{free_port()}"), name, password)


async def test_unknown_name_costs_as_many_binds_as_a_known_one(slapd):
    binds = []
    for name in ("ada", "nobody"):
        before = slapd.output().count("method=128")
        await refusal(directory(slapd.url), name, "wrong")
        binds.append(slapd.output().count("method=128") - before)
    assert binds == [2, 2]


async def test_attributes_of_active_directory(slapd):
    identity = await directory(slapd.url, id_attribute="objectGUID")._check_password("win", "unix-win-secret")
    assert identity[:2] == ("00112233-4455-6677-8899-aabbccddeeff", "Win")


@pytest.mark.parametrize(
    ("code", "message", "reason"),
    [
        (49, "AcceptSecurityContext error, data 52e, v4563", "wrong_password"),
        (49, "AcceptSecurityContext error, data 533, v4563", "disabled"),
        (53, "", "disabled"),
    ],
)
def test_bind_results_that_slapd_does_not_give(code, message, reason):
    with pytest.raises(LoginFailed, match=reason):
        _require_success(Result(code, "", message), "there")


def test_busy_directory_is_not_a_wrong_password():
    with pytest.raises(Unavailable, match="busy"):
        _require_success(Result(51, "busy", ""), "there")


@pytest.mark.parametrize(
    ("group_filter", "credentials", "roles"),
    [
        (None, ("ada", "ada-secret"), {"admin", "staff", "sales"}),
        pytest.param(None, ("bob", "bob-secret"), set(), id="same-cn-elsewhere"),
        ("(member={dn})", ("ada", "ada-secret"), {"admin", "staff", "sales"}),
        pytest.param("(member={dn})", ZOE, {"admin", "staff"}, id="dn-is-escaped"),
        ("(|(member={dn})(memberUid={name}))", ("BOB", "bob-secret"), {"shell"}),
    ],
)
async def test_groups_become_roles(slapd, group_filter, credentials, roles):
    provider = directory(slapd.url, role_map=ROLE_MAP, group_filter=group_filter)
    assert set((await provider._check_password(*credentials)).roles) == roles


async def test_size_limit_of_the_server_hides_neither_a_twin_nor_a_group(slapd):
    limited = {"bind_dn": f"cn=limited,{BASE}", "bind_password": "limited-secret"}
    provider = directory(slapd.url, role_map=ROLE_MAP, group_filter="(member={dn})", **limited)
    assert await refusal(provider, "twin", "twin-secret") == "unknown_user"
    assert "narrow group_filter=" in await outage(provider)


@pytest.mark.parametrize("other", ["cn=a\\,ou=b", "cn=a+ou=b", "cn=a,ou=b,dc=c", "cn=\u0430,ou=b", "a"])
def test_different_dns_stay_different(other):
    assert fold_dn("CN=\\41 , ou=b") == fold_dn("cn=a,ou=b") != fold_dn(other)


@pytest.mark.parametrize("scheme", ["ldaps", "ldap"])
async def test_tls_checks_authority_and_host_name(slapd, scheme, tmp_path):
    def provider(host, ca_file):
        port = slapd.tls_port if scheme == "ldaps" else slapd.port
        return directory(f"{scheme}://{host}:{port}", start_tls=True, ca_file=ca_file)

    assert (await provider("localhost", slapd.ca_file)._check_password("ada", "ada-secret")).subject == ADA_ID
    binds = slapd.output().count(" BIND ")
    assert "mismatch" in await outage(provider("127.0.0.1", slapd.ca_file))
    assert "CERTIFICATE_VERIFY_FAILED" in await outage(provider("localhost", None))
    assert "CERTIFICATE_VERIFY_FAILED" in await outage(provider("localhost", write_certificates(tmp_path).ca))
    assert slapd.output().count(" BIND ") == binds


async def test_refused_start_tls_never_falls_back_to_clear_text(tmp_path):
    with make_slapd(tmp_path, tls=False) as server:
        assert "refused StartTLS" in await outage(directory(server.url, start_tls=True))
        assert " BIND " not in server.output()


async def test_a_referral_is_not_followed(slapd, tmp_path):
    referring, config = make_slapd(tmp_path, tls=False), tmp_path / "slapd.conf"
    config.write_text(f"referral {slapd.url}\n{config.read_text()}")
    before = slapd.output().count("ACCEPT")
    with referring:
        assert "with referral" in await outage(directory(referring.url, base_dn="dc=elsewhere"))
    assert slapd.output().count("ACCEPT") == before


def test_other_machines_get_tls_by_default():
    addresses = parse_addresses("ldap://a.example, ldaps://b.example/, ldap://[::1]:10389", None)
    assert addresses == [("a.example", 389, "start_tls"), ("b.example", 636, "ldaps"), ("::1", 10389, "none")]


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ({"bind_password": "stale-secret"}, "bind_password= with invalidCredentials"),
        ({"base_dn": "dc=elsewhere"}, "noSuchObject"),
        ({"id_attribute": "employeeNumber"}, "set id_attribute="),
    ],
)
async def test_wrong_settings_are_an_outage_and_not_a_wrong_password(slapd, options, hint, caplog):
    assert hint in await outage(directory(slapd.url, **options))
    assert hint in caplog.text


@pytest.mark.parametrize(
    ("options", "level", "text"),
    [
        ({"role_map": ROLE_MAP}, "ok", "answers searches"),
        ({"role_map": ROLE_MAP, "group_filter": "(member={dn})"}, "ok", "answers searches"),
        ({"user_filter": "(uid:caseExactMatch:={name})", "id_attribute": "uid"}, "ok", "answers searches"),
        ({"user_filter": "(employeeNumber={name})"}, "warning", "lists nobody"),
        ({"role_map": {f"cn=nobody,{BASE}": "admin"}}, "warning", "cn=nobody"),
        ({"role_map": ROLE_MAP, "base_dn": f"cn=Keyless,ou=people,{BASE}"}, "warning", "memberOf for nobody"),
        ({"role_map": ROLE_MAP, "group_filter": "(uniqueMember={dn})"}, "warning", "lists no group"),
        ({"role_map": ROLE_MAP, "group_filter": f"(member=cn={{name}},{BASE})"}, "ok", "answers searches"),
        ({"bind_password": "stale-secret"}, "fault", "invalidCredentials"),
    ],
)
async def test_diagnosis(slapd, options, level, text):
    last = (await directory(slapd.url, **options)._impl.diagnose())[-1]
    assert (last.level, text in last.text) == (level, True)


async def test_diagnosis_looks_at_every_server(slapd):
    findings = await directory([slapd.url, f"ldap://127.0.0.1:{free_port()}"])._impl.diagnose()
    assert [finding.level for finding in findings] == ["ok", "fault"]


async def test_name_with_a_domain_is_taken_as_typed_by_another_kind_of_directory(slapd):
    assert await refusal(directory(slapd.url), "ada@example.org", "ada-secret") == "unknown_user"
    door = authenticator_for(None, directory(slapd.url, user_filter="(mail={name})"))
    assert (await door.check_password("ada@example.org", "ada-secret", HOME)).user.name == "ada"


async def test_frozen_directory_times_out_off_the_loop_and_recovers(slapd):
    provider = directory(slapd.url, timeout=1)
    slapd.freeze()
    try:
        attempts = asyncio.gather(*(outage(provider) for _ in range(30)))
        await asyncio.sleep(0.05)
        assert not attempts.done()
        assert len(await attempts) == 30
    finally:
        slapd.thaw()
    assert (await provider._check_password("ada", "ada-secret")).subject == ADA_ID


async def test_next_server_answers_when_the_first_is_down(slapd):
    down = f"ldap://127.0.0.1:{free_port()}"
    assert "refused" in await outage(directory(down))
    assert (await directory([down, slapd.url])._check_password("ada", "ada-secret")).subject == ADA_ID


@pytest.mark.parametrize(
    "answer", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n" * 9, b"0\x03\x02\x01\x01", b"0\0"]
)
async def test_server_that_speaks_no_ldap_is_an_outage(answer):
    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.recv(1000)
            self.request.sendall(answer)

    with socketserver.TCPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.handle_request)
        thread.start()
        assert "the directory at" in await outage(directory(f"ldap://127.0.0.1:{server.server_address[1]}"))
        thread.join()


def test_one_provider_serves_many_loops_and_parallel_sign_ins(slapd):
    provider = directory(slapd.url)

    async def burst():
        checks = (provider._check_password(name, f"{name}-secret") for name in ["ada", "bob"] * 10)
        return [identity.name for identity in await asyncio.gather(*checks)]

    assert asyncio.run(burst()) == asyncio.run(burst()) == ["ada", "bob"] * 10


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        *(
            ({"url": url}, "url=")
            for url in ("", None, [], "localhost", "ldap://a:hunter2@localhost", "ldap://localhost/dc=a")
        ),
        ({"url": "ldap://localhost:hunter2"}, "url="),
        ({"base_dn": "example.org"}, "base_dn="),
        ({"bind_password": ""}, "bind_password="),
        ({"bind_password": None}, "bind_password="),
        ({"bind_password": "hunter2\n"}, "line break"),
        ({"bind_dn": None}, "bind_dn="),
        ({"user_filter": "(uid=%s)"}, "must hold {name}"),
        ({"user_filter": "(uid={username})"}, "must hold {name}"),
        ({"user_filter": "uid={name}"}, "no LDAP filter"),
        ({"role_map": {"admins": "admin"}}, "whole DN"),
        ({"role_map": {BASE: ""}}, "is empty"),
        ({"group_filter": "(member={dn})"}, "Add role_map="),
        ({"group_base_dn": BASE}, "Add group_filter="),
        ({"data_attributes": "*"}, "data_attributes="),
        ({"ca_file": "missing.pem"}, "ca_file="),
        ({"start_tls": "false"}, "True or False"),
        ({"create_accounts": "false"}, "True or False"),
        ({"timeout": 0}, "timeout="),
        ({"name": "a:b"}, "name of Ldap"),
    ],
)
def test_bad_configuration_names_the_argument_and_no_secret(options, hint):
    with pytest.raises(ConfigError) as caught:
        directory(**{"url": "ldap://localhost", **options})
    assert hint in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_missing_extra_says_what_to_install():
    code = "import sys; sys.modules['ldap3'] = None; import starlette_authz.ldap"
    assert (
        'Install the "ldap" extra'
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
