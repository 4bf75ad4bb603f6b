"""URLs, clients, passwords and TLS."""

import contextlib
import datetime
import subprocess
import sys
import tempfile
import traceback

import pytest
import redis as sync_redis
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from redis import asyncio as redis
from redis.credentials import CredentialProvider

from starlette_authz.base.errors import ConfigError, Unavailable
from starlette_authz.stores.redis import RedisStore
from tests.support.processes import free_port
from tests.support.redis_servers import RedisServer
from tests.support.stores import add

SECRET = "hunter2"


@pytest.mark.parametrize(
    "url",
    [
        "",
        "localhost:6379",
        "redis://",
        "unix://",
        "http://:{}@localhost",
        "redis://:{}@localhost:port",
        "redis://:{}@localhost:70000",
        "redis://:{}@localhost/one",
        "redis://:{}@localhost/-1",
        "redis://:{}@localhost?db=x",
        "redis://:{}/x@localhost",
        "redis://user:{}#x@localhost",
        "redis://user:{}?x@localhost",
        "redis://:{}@a,b",
        "redis://:{}@a..b",
        "redis://:{}@a%00b",
        "redis://:{}@localhost?pasword=x",
        "redis://:{}@localhost?ssl=true",
        "redis://:{}@localhost?ssl_ca_certs=ca.pem",
        "rediss://:{}@localhost?ssl_ca_certs=/no/such/file.pem",
        "rediss://:{}@localhost?ssl_cert_reqs=maybe",
        "rediss://:{}@localhost?ssl_cert_req=none",
        "redis+sentinel://:{}@localhost",
        "redis+cluster://:{}@localhost/2",
    ],
)
def test_a_bad_url_is_refused_without_its_password(url):
    with pytest.raises(ConfigError, match="RedisStore") as refusal:
        RedisStore(url.format(SECRET))
    assert SECRET not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.parametrize(
    ("url", "place"),
    [
        ("redis://:{}@localhost/", "at localhost:6379"),
        ("valkey://u:{}@[::1]:7000/2?protocol=3&socket_timeout=5", "at ::1:7000"),
        ("redis+cluster://:{}@a:1,[::1]:2", "at a:1,::1:2"),
        ("rediss+sentinel://a,b:2/main/1?sentinel_password={}", "service 'main' of a:26379,b:2"),
        ("unix:///run/redis.sock?db=1&password={}", "at /run/redis.sock"),
    ],
)
def test_a_store_shows_its_place_and_no_password(url, place):
    assert repr(RedisStore(url.format(SECRET))) == f"<RedisStore: Redis {place}>"


@pytest.mark.parametrize("option", ["db=x", "pasword=x", "ssl_ca_certs=/no/such.pem", "ssl_cert_reqs=maybe"])
def test_a_bad_option_is_named(option):
    with pytest.raises(ConfigError, match=f"option.* '?{option.partition('=')[0]}"):
        RedisStore(f"rediss://localhost?{option}")


class OwnWay(redis.Connection):
    async def _connect(self):
        raise NotImplementedError


@pytest.mark.parametrize(
    ("make", "options", "fix"),
    [
        (sync_redis.Redis, {}, "redis.asyncio.Redis"),
        (lambda: None, {}, "not builtins.NoneType"),
        (lambda: redis.Sentinel([("localhost", 1)]), {}, "master_for"),
        (lambda: redis.Sentinel([("localhost", 1)]).slave_for("main"), {}, "master_for"),
        (lambda: redis.Redis(connection_pool=redis.ConnectionPool(OwnWay)), {}, "its own way"),
        (redis.Redis, {"prefix": "{a}"}, "without braces"),
        (redis.Redis, {"prefix": None}, "prefix"),
        (redis.Redis, {"timeout": 0}, "timeout"),
    ],
)
def test_other_bad_arguments_name_the_fix(make, options, fix):
    with pytest.raises(ConfigError, match=fix):
        RedisStore(make(), **options)


def test_importing_the_store_does_not_load_redis():
    check = "import sys, starlette_authz.stores.redis; assert not {'redis', 'hiredis'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("decode_responses", [False, True])
async def test_the_apps_client_is_left_as_it_was(redis_url, protocol, decode_responses):
    async with redis.from_url(redis_url, protocol=protocol, decode_responses=decode_responses) as client:
        connection_id = await client.client_id()
        store = RedisStore(client, timeout=10)
        assert await store.load_session(await add(store, data={"é": b"1"})) == (b"ticket", {"é": b"1"})
        await store.aclose()
        assert await client.dbsize() == 2
        assert await client.client_id() == connection_id


async def test_passwords_and_the_documented_permissions(redis_server):
    rights = "~authz:* +@read +@write +@scripting +@connection -@dangerous +select"
    redis_server.ask(f"ACL SETUSER app on >p@ss/{SECRET} {rights}")
    redis_server.ask("CONFIG SET requirepass", SECRET)
    place = f"127.0.0.1:{redis_server.port}"
    for credentials in (f"app:p%40ss%2F{SECRET}", f":{SECRET}"):
        store = RedisStore(f"redis://{credentials}@{place}/1", timeout=10)
        assert await store.load_session(await add(store, max_sessions=1))
    for url, problem in [
        (f"redis://:{SECRET}x@{place}", "WRONGPASS"),
        (f"redis://{place}", "NOAUTH"),
        (f"redis://:{SECRET}@{place}/99", "out of range"),
    ]:
        with pytest.raises(Unavailable, match=problem) as refusal:
            await add(RedisStore(url, timeout=10))
        assert SECRET not in "".join(traceback.format_exception(refusal.value))


async def test_a_credential_provider_is_asked_for_each_connection(redis_server):
    passwords = iter(["first", "second"])

    class Rotating(CredentialProvider):
        async def get_credentials_async(self):
            return "app", next(passwords)

    store = RedisStore(redis.Redis(host="127.0.0.1", port=redis_server.port, credential_provider=Rotating()))
    redis_server.ask("ACL SETUSER app on >first ~* +@all")
    key = await add(store)
    redis_server.ask("ACL SETUSER app resetpass >second")
    redis_server.ask("CLIENT KILL USER app")
    assert await store.load_session(key)


async def test_sentinels_have_a_password_of_their_own(tmp_path, redis_server):
    config = f"requirepass {SECRET}\nsentinel monitor main 127.0.0.1 {redis_server.port} 1\n"
    with RedisServer(tmp_path, "--sentinel", config=config) as sentinel:
        url = f"redis+sentinel://127.0.0.1:{sentinel.port}/main"
        assert await add(RedisStore(f"{url}?sentinel_password={SECRET}", timeout=10))
        with pytest.raises(Unavailable, match="NOAUTH"):
            await add(RedisStore(url, timeout=10))


async def test_a_unix_socket(tmp_path):
    # The path of a socket is limited to about 100 bytes, which pytest's folder may pass.
    with tempfile.TemporaryDirectory() as folder, RedisServer(tmp_path, "--unixsocket", f"{folder}/s"):
        key = await add(RedisStore(f"unix://{folder}/s?db=2", timeout=10))
        assert await RedisStore(redis.Redis(unix_socket_path=f"{folder}/s", db=2)).load_session(key)


@pytest.fixture
def certificate(tmp_path):
    """The path of a self-signed certificate for localhost, with its key."""
    key, pem = ec.generate_private_key(ec.SECP256R1()), serialization.Encoding.PEM
    name = x509.Name.from_rfc4514_string("CN=localhost")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    signed = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), False)
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path = tmp_path / "localhost.pem"
    path.write_bytes(signed.sign(key, hashes.SHA256()).public_bytes(pem) + private)
    return str(path)


async def test_tls_checks_the_server_and_shows_a_client_certificate(tmp_path, certificate):
    port = free_port()
    files = [word for name in ("cert", "key", "ca-cert") for word in (f"--tls-{name}-file", certificate)]
    server = RedisServer(tmp_path, "--tls-port", port, *files)
    try:
        server.start()
    except RuntimeError as error:
        if "TLS support" not in str(error) and "Bad directive" not in str(error):
            raise
        pytest.skip("this server was built without TLS: install the package redis-server")
    with contextlib.ExitStack() as stack:
        stack.callback(server.stop)
        own = f"ssl_certfile={certificate}"
        store = RedisStore(f"rediss://localhost:{port}?{own}&ssl_ca_certs={certificate}", timeout=10)
        key = await add(store)
        server.ask("CLIENT KILL TYPE normal")
        assert await store.load_session(key)
        client = redis.Redis(port=port, ssl=True, ssl_ca_certs=certificate, ssl_certfile=certificate)
        assert await RedisStore(client, timeout=10).load_session(key)
        for url in (f"localhost:{port}?{own}", f"127.0.0.1:{port}?{own}&ssl_ca_certs={certificate}"):
            with pytest.raises(Unavailable, match="CERTIFICATE_VERIFY_FAILED"):
                await RedisStore(f"rediss://{url}", timeout=10).load_session(key)
