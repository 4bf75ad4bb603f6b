"""The example app's FastAPI part, used as its Swagger page would."""

from urllib.parse import urljoin

import pytest

from example_app.content import PASSWORD

JSON = {"accept": "application/json", "content-type": "application/json"}


@pytest.fixture
def program(newsroom, reader):
    return reader(newsroom, headers={"accept": "application/json"})


def authorize(program, name):
    """Do what the Authorize button does, with what the description tells it."""
    description = program.get("/api/openapi.json").json()
    flow = description["components"]["securitySchemes"]["AuthzPassword"]["flows"]["password"]
    server = description.get("servers", [{"url": "/api/openapi.json"}])[0]["url"]
    form = {"grant_type": "password", "username": name, "password": PASSWORD}
    token = program.post(urljoin(server, flow["tokenUrl"]), data=form).json()["access_token"]
    program.headers["authorization"] = f"Bearer {token}"


def test_swagger_page_locks_what_guests_cannot_use(program):
    assert "/api/openapi.json" in program.get("/api/docs").text
    paths = program.get("/api/openapi.json").json()["paths"]
    locks = {each["summary"]: "security" in each for path in paths.values() for each in path.values()}
    assert locks == {
        "Who Am I": True,
        "List Articles": False,
        "Read Article": False,
        "Update Article": True,
        "Write Article": True,
    }


def test_guest_reads_public_articles_only(program):
    sections = {story["section"] for story in program.get("/api/articles").json()}
    assert {section[:2] for section in sections} == {"41", "42"}
    statuses = [program.get(f"/api/{path}").status_code for path in ("articles/1", "articles/5", "me")]
    assert statuses == [200, 401, 401]


def test_token_lets_an_author_write_and_edit_their_own(program):
    authorize(program, "arthur")
    assert program.get("/api/me").json() == {"name": "arthur", "holds": ["author", "member", "visitor"]}
    draft = {"title": "Gull elected", "body": "Unopposed."}
    path = f"/api/articles/{program.post('/api/sections/43-town/articles', json=draft).json()['id']}"
    assert program.put(path, json={**draft, "title": "Gull resigns"}).status_code == 204
    assert program.get(path).json()["title"] == "Gull resigns"
    assert program.put("/api/articles/3", json=draft).status_code == 403
    assert program.post("/api/sections/41-town/articles", json=draft).status_code == 403


@pytest.mark.parametrize(
    "body", ["{", "{}", '{"title": "", "body": "b"}', r'{"title": "\ud800", "body": "b"}', '{"title": NaN}']
)
def test_bad_draft_gets_422(program, body):
    authorize(program, "edith")
    assert program.post("/api/sections/43-town/articles", content=body, headers=JSON).status_code == 422


def test_numbers_out_of_range_get_a_4xx(program):
    assert program.get(f"/api/articles?page={10**30}").status_code == 422
    assert program.get(f"/api/articles/-{10**30}").status_code == 404
