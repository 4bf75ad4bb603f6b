"""How an operation says no."""

from pydantic import BaseModel, Field


class Problem(BaseModel):
    """Why a request was refused. Nothing was changed."""

    detail: str
    field: str | None = Field(None, description="The field at fault, such as `questions.2.action`.")


class Refused(Exception):
    def __init__(self, status: int, detail: str, field: str | None = None) -> None:
        super().__init__(detail)
        self.status = status
        self.problem = Problem(detail=detail, field=field and field[:200])
