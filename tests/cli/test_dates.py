import datetime

import numpy as np
import pytest

from jmsf.cli.clocks import as_seconds

START = datetime.datetime(2019, 9, 27, 8, 59, 58)
HOURS = datetime.timedelta(hours=7, seconds=1)
FORMS = {
    "German": lambda t: f"{t:%d.%m.%Y %H:%M:%S}",
    "American, unpadded": lambda t: f"{t.month}/{t.day}/{t:%y} {t.hour % 12 or 12}:{t:%M:%S %p}",
    "with a weekday": lambda t: f" {t:%A, %d %B %Y %H:%M:%S} GMT",
    "Oracle's": lambda t: f"{t:%d-%b-%Y %H:%M:%S}".upper(),
    "with a T": lambda t: f"{t:%Y/%m/%dT%H:%M:%S}",
    "with a narrow space": lambda t: f"{t:%b %d, %Y %I:%M:%S}\u202f{t:%p}",
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_dates_are_read_as_datetime_wrote_them(form):
    seconds = as_seconds([form(START + index * HOURS) for index in range(2000)])
    assert np.array_equal(seconds - seconds[0], np.arange(2000) * HOURS.total_seconds())


def test_fractions_of_any_length_go_on_past_midnight():
    seconds = as_seconds(["23:59:59,5", "23:59:59,75", "0:00:00", "0:00:00,125"])
    assert np.allclose(np.diff(seconds), [0.25, 0.25, 0.125], atol=1e-9)


@pytest.mark.parametrize("cells", [["2019Q4", "2020Q1"], ["Q4 2019", "Q1 2020"]])
def test_a_quarter_is_three_months(cells):
    assert np.diff(as_seconds(cells)) == (31 + 31 + 29) * 86_400


@pytest.mark.parametrize(
    "other", ["", "n/a", "1.2", "1.2.3.4", "8:30", "13.13.2020", "1.1." + "9" * 20, "x" * 200]
)
def test_one_cell_that_is_no_date_leaves_the_column_unread(other):
    assert as_seconds(["1.2.2020", other, "3.2.2020"]) is None
    assert as_seconds([other, "2.2.2020", "3.2.2020"]) is None
