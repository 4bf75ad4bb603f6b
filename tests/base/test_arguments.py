import pytest

from starlette_authz import ConfigError
from starlette_authz.base.arguments import parse_seconds


@pytest.mark.parametrize("value", [10**400, -(10**400), float("inf"), float("nan")], ids=range(4))
def test_a_number_that_is_no_length_of_time_names_its_place(value):
    with pytest.raises(ConfigError, match=r"Test\(lasts=\) must be a timedelta"):
        parse_seconds(value, "Test(lasts=)")
