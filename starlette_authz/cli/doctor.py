"""The command `doctor`: looks at a real set-up, and changes nothing."""

import argparse
import asyncio
import logging
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager, redirect_stdout
from typing import Any

from ..accounts.credentials import CredentialStore
from ..base.diagnosis import Diagnose, Finding
from ..base.errors import AuthzError
from ..route_audit.destinations import destinations_of, runtimes_of
from ..stores.file.policy import FilePolicy
from ..stores.memory import MemoryStore
from ..web.runtime import Runtime
from .output import printable, without_passwords
from .target import NoSuchApp, describe, import_app, own_lifespan

# Each part has deadlines of its own. This one is for a part that has many servers to try.
DEADLINE = 60.0
START_UP = "start-up"
SHARE_A_STORE = "With more than one worker, pass Auth(store=RedisStore(url)) or sql.SqlStore(url)."

Report = list[tuple[str, Finding]]


def run(arguments: argparse.Namespace) -> int:
    report: Report = []
    with _without_bytecode(), redirect_stdout(sys.stderr):
        try:
            with _warnings_into(report):
                app = import_app(arguments)
        except NoSuchApp:
            raise
        except AuthzError as error:
            report.append((START_UP, Finding("fault", str(error))))
        else:
            asyncio.run(_examine(app, report, lifespan=arguments.lifespan))
    report = list(dict.fromkeys(report))
    for part, finding in report:
        print(f"{finding.level:<7}  {_line(part)}: {_line(finding.text.removeprefix(f'{part}: '))}")
        if finding.fix:
            print(f"{'':<7}  fix: {_line(finding.fix)}")
    levels = Counter(finding.level for _, finding in report)
    print(f"\n{_count(levels['fault'], 'fault')}, {_count(levels['warning'], 'warning')}.")
    return 1 if levels["fault"] else 0


async def _examine(app: Any, report: Report, *, lifespan: bool) -> None:
    runtimes: list[Runtime] = []
    async with AsyncExitStack() as stack:
        with _warnings_into(report), _faults_into(report):
            if lifespan:
                await stack.enter_async_context(own_lifespan(app))
            destinations = destinations_of(app)
            runtimes = runtimes_of(destinations)
            for runtime in runtimes:
                stack.push_async_callback(runtime.close)
                await _load_policy_files(runtime, report)
            for point in dict.fromkeys(point for each in destinations for point in each.way.checkpoints):
                point.check_start()
            report.append((START_UP, Finding("ok", "The app passes the checks of its routes and guards.")))
        for number, runtime in enumerate(runtimes, 1):
            suffix = f" (Auth {number})" if len(runtimes) > 1 else ""
            found = [*_judge_arguments(runtime), *await _ask_parts(runtime)]
            report += [(part + suffix, finding) for part, finding in found]


async def _load_policy_files(runtime: Runtime, report: Report) -> None:
    """Only files: to load a policy from SQL would create its tables."""
    for policy in (runtime.rbac, runtime.acl):
        if policy is not None and isinstance(policy._impl.storage, FilePolicy):
            with _faults_into(report, "FilePolicy"), _warnings_into([]):
                await policy._impl.replica.catch_up()
            await policy._impl.replica.close()


def _judge_arguments(runtime: Runtime) -> Iterator[tuple[str, Finding]]:
    if runtime.rules is None:
        text = "There are no URL rules, so every route without a guard is open to guests."
        fix = "Pass Auth(rules=Rules([...])), which denies whatever no rule allows."
        yield "rules", Finding("warning", text, fix)
    if runtime.store is None:
        text = "There is no store, so a sign-out reaches no other worker, and a restart forgets it."
        yield "store", Finding("warning", text, SHARE_A_STORE)
    elif isinstance(runtime.store, MemoryStore):
        text = "MemoryStore is not shared with other workers, and a restart empties it."
        yield "store", Finding("warning", text, SHARE_A_STORE)


async def _ask_parts(runtime: Runtime) -> Report:
    storages = [policy._impl.storage for policy in (runtime.rbac, runtime.acl) if policy is not None]
    stores = (runtime.store, runtime.users, runtime.credentials, *storages)
    parts = {id(part): part for part in (*stores, runtime.mail, *runtime.providers)}
    asked: list[tuple[str, Diagnose]] = [
        (_name_of(part), diagnose)
        for part in parts.values()
        if (diagnose := getattr(getattr(part, "_impl", None), "diagnose", None)) is not None
    ]
    asked += runtime.diagnoses.items()
    # What a part logs as it fails is in its findings too.
    with _warnings_into([]):
        answers = await asyncio.gather(*(_ask(name, diagnose) for name, diagnose in asked))
    return [entry for answer in answers for entry in answer]


async def _ask(name: str, diagnose: Diagnose) -> Report:
    try:
        async with asyncio.timeout(DEADLINE):
            return [(name, finding) for finding in await diagnose()]
    except TimeoutError:
        text = f"It did not answer in {DEADLINE:g} s."
    except AuthzError as error:
        text = str(error)
    except Exception as error:
        # The text of a driver's error can quote a URL or a row.
        text = f"The check failed with {type(error).__name__}."
    return [(name, Finding("fault", text))]


def _name_of(part: object) -> str:
    if isinstance(part, CredentialStore):
        return "SqlCredentials"
    name = getattr(part, "name", None)
    kind = next(each.__name__ for each in type(part).__mro__ if not each.__name__.startswith("_"))
    return f"{kind} {name!r}" if isinstance(name, str) else kind


@contextmanager
def _faults_into(report: Report, part: str = START_UP) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        text = str(error) if isinstance(error, AuthzError) else describe(error)
        report.append((part, Finding("fault", text)))


@contextmanager
def _warnings_into(report: Report) -> Iterator[None]:
    """Take the package's warnings out of the log. An inner block takes them from an outer one."""

    def take(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            report.append((START_UP, Finding("warning", record.getMessage())))
        return False

    log = logging.getLogger("starlette_authz")
    log.filters.insert(0, take)
    try:
        yield
    finally:
        log.removeFilter(take)


@contextmanager
def _without_bytecode() -> Iterator[None]:
    """Or importing the app would leave __pycache__ folders behind."""
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before


def _line(text: str) -> str:
    return printable(without_passwords(" ".join(text.splitlines())))


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"
