"""Chromium, driven by Playwright's async API: the sync one would hold the loop that other tests need."""

import os
import shutil

import pytest

from tests.support.processes import find_program

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture
async def browser():
    from playwright.async_api import async_playwright

    program = (
        os.environ.get("CHROMIUM")
        or shutil.which("google-chrome")
        or find_program("chromium", package="chromium")
    )
    async with async_playwright() as playwright:
        chromium = await playwright.chromium.launch(executable_path=program, args=QUIET)
        yield chromium
        await chromium.close()
