"""The newsroom's own table. An article's `section` is the key of an object in the `Acl`."""

from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import URL, select, update
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column
from starlette.exceptions import HTTPException

from starlette_authz import User

from .access import acl
from .settings import DATA

PAGE_SIZE = 7
LARGEST_ID = 2**31

engine = create_async_engine(
    URL.create("sqlite+aiosqlite", database=str(DATA / "articles.db")), connect_args={"timeout": 60}
)
Session = async_sessionmaker(engine, expire_on_commit=False)


class Base(DeclarativeBase):
    pass


class Article(Base):
    __tablename__ = "articles"

    id: Mapped[int] = mapped_column(primary_key=True)
    section: Mapped[str] = mapped_column(index=True)
    author_id: Mapped[str]
    byline: Mapped[str]
    title: Mapped[str]
    body: Mapped[str]


class Draft(BaseModel):
    """What a writer sends, from a form or through the API."""

    model_config = ConfigDict(str_strip_whitespace=True)

    title: str = Field(min_length=1, max_length=120)
    body: str = Field(min_length=1, max_length=10_000)


async def readable(user: User, page: int = 1, section: str | None = None) -> tuple[list[Article], bool]:
    """Return a page of what the user may read, newest first, and whether another page follows."""
    # The database does the filtering, so every page but the last is full.
    query = select(Article).where(acl.where(user, "read", Article.section)).order_by(Article.id.desc())
    if section is not None:
        query = query.where(Article.section == section)
    async with Session() as session:
        found = list(await session.scalars(query.offset((page - 1) * PAGE_SIZE).limit(PAGE_SIZE + 1)))
    return found[:PAGE_SIZE], len(found) > PAGE_SIZE


async def load(article_id: int) -> Article:
    async with Session() as session:
        article = await session.get(Article, article_id) if abs(article_id) < LARGEST_ID else None
    if article is None:
        raise HTTPException(404, "There is no such article.")
    return article


async def add(user: User, section: str, draft: Draft) -> Article:
    article = Article(section=section, author_id=user.id, byline=user.name, **draft.model_dump())
    async with Session.begin() as session:
        session.add(article)
    return article


async def save(article_id: int, draft: Draft) -> None:
    async with Session.begin() as session:
        await session.execute(update(Article).filter_by(id=article_id).values(draft.model_dump()))
