from starlette_authz import AccountPages, ApiKeys, allow
from tests.support.accounts import link_in
from tests.support.apps import PASSWORD
from tests.support.visiting import serving


async def test_the_forms_work_without_scripts(browser, make_site):
    keys = ApiKeys(scopes={"read": allow("/open/**")})
    site = make_site(features=[AccountPages()], providers=[keys], server_sessions=True)
    await site.add()

    async def send(button, fields):
        for label, text in fields.items():
            await page.get_by_label(label, exact=True).fill(text)
        async with page.expect_navigation():
            await page.get_by_role("button", name=button, exact=True).click()
        return await page.locator("main").inner_text()

    async with serving(site.app) as port:
        page = await browser.new_page(base_url=f"http://localhost:{port}", java_script_enabled=False)
        await page.goto("/account")
        await page.locator("[name=username]").fill("ada")
        assert "Chrome on Linux" in await send("Sign in", {"Password": PASSWORD})

        site.clock.advance(minutes=11)
        # In a field of the type "email", Chromium would refuse the "ë", and write "ss" for the "ß".
        assert "needs your password" in await send("Change address", {"New address": "zoë@faß.example"})
        assert "not your current password" in await send("Confirm", {"Current password": "a guess"})
        assert "We have sent a link" in await send("Confirm", {"Current password": PASSWORD})
        await page.goto(link_in(await site.mail()).removeprefix("https://shop.example"))
        assert "Address changed" in await send("Confirm address", {})

        await page.get_by_role("link", name="Go to your account").click()
        shown = await send("Change password", {"Current password": PASSWORD, "New password": "a new phrase"})
        assert "Your password is changed" in shown
        assert "zoë@faß.example" in shown
        await page.context.close()
