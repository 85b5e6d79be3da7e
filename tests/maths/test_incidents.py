"""Planted faults in the counts of periods are found once each, and ordinary days are left alone."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import mostly_slow
from scipy import stats

from lowrank_spark.maths.incidents.causes import Cells, find_causes, like_periods
from lowrank_spark.maths.incidents.detector import Treatment, judge
from lowrank_spark.maths.incidents.deviance import Forecast, binomial_deviance, deviance_residuals
from lowrank_spark.maths.incidents.seasons import Calendar
from lowrank_spark.maths.incidents.series import NULL, Dimension, Series, Tally, blocks_of

FIRST = np.datetime64("2026-01-05")  # a Monday
LABEL = NULL + 1  # the code of label 0
ALL = -1


def stream(days, seed=0, groups=1, volume=lambda day: 1, labels=(20, 12), events=3000):
    """Counts of shape (days, groups, 1 + x, 1 + y); the first row and column are for nulls.

    Each x has its own few y, each label strays by 15% a day, and weekends have half the events.
    """
    rng = np.random.default_rng(seed)
    shares = 1 / np.arange(3, labels[0] + 3)
    table = np.pad(rng.dirichlet([0.3] * labels[1], labels[0]) * shares[:, None], [(1, 0), (1, 0)])
    table[:5, -1] = 0  # so that `reroute` makes new pairs
    dates = FIRST + np.arange(days)
    sizes = events * np.where(np.is_busday(dates), 1, 0.5) * [volume(day) for day in dates]
    noise = rng.lognormal(0, 0.15, (days, groups, labels[0] + 1, 1))
    return rng.poisson(sizes[:, None, None, None] * noise * table / table.sum())


def series_of(counts, is_binned=False):
    """The obvious way: sum the dense array over each subset of its axes."""
    dimensions = [Dimension(0, counts.shape[1] + 1), Dimension(1, counts.shape[2])]
    dimensions.append(Dimension(2, counts.shape[3], is_binned))
    counts, blocks = np.pad(counts, [(0, 0), (1, 0), (0, 0), (0, 0)]), []
    for kept in itertools.product([False, True][: 1 + (counts.shape[1] > 2)], *[[False, True]] * 2):
        if any(kept):
            sums = counts.sum(tuple(1 + np.flatnonzero(~np.array(kept))))
            day, *codes = np.nonzero(sums)
            own = tuple(itertools.compress(dimensions, kept))
            blocks += blocks_of(Tally(own, day, np.array(codes), sums[sums > 0] * 1.0), len(counts))
    return Series(counts.sum((1, 2, 3)) * 1.0, blocks), dimensions, counts


def verdicts(series, rate=0.01, accepted=(), left_out=(), patience=3, step=24):
    periods = np.arange(len(series.totals))
    starts = FIRST + step * periods.astype("timedelta64[h]")
    calendar = Calendar.in_zone(starts, "UTC", is_hourly=step == 1)
    treatment = Treatment(
        np.isin(periods, left_out), np.isin(periods, accepted), periods * 0 + patience
    )
    return [*judge(series, calendar, treatment, rate)], calendar


def found(counts, is_binned=False, fraction=1.0, **options):
    """The causes of the last day, each by its codes of the group, x and y."""
    series, dimensions, counts = series_of(counts, is_binned)
    every, calendar = verdicts(series, **options)
    is_ordinary = ~np.isin(np.arange(len(counts)), [v.period for v in every if v.is_alert])
    if not (last := every[-1]).is_alert:
        return {}
    like = like_periods(series, last, calendar, is_ordinary)
    expected = counts[like].sum(0) * last.total.forecast.expected[0] / counts[like].sum()
    codes = np.indices(counts.shape[1:]).reshape(3, -1)
    slicing = [d for d in dimensions[counts.shape[1] == 2 :] if not d.is_binned]
    observed = np.random.default_rng(0).binomial(counts[-1].ravel(), fraction) / fraction
    cells = Cells(
        lambda d: codes[d.column], slicing, observed, expected.ravel(), len(like), fraction
    )

    def may_name(subject):
        if subject.dimension is None:
            return all(code for _, code in subject.conditions)
        return bool(subject.conditions or subject.is_tail or subject.first == NULL)

    return {key_of(c.subject): c for c in find_causes(series, last, cells, may_name)}


def key_of(subject):
    named = {d.column: code for d, code in subject.conditions}
    named |= {subject.dimension.column: subject.first} if subject.dimension else {}
    return tuple(named.get(column, ALL) for column in range(3))


def incidents(counts, **options):
    every, _ = verdicts(series_of(counts)[0], **options)
    return [verdict.period for verdict in every if verdict.is_alert]


def of_total(totals, **options):
    """The periods that alert, where nothing but the total is followed."""
    every, _ = verdicts(Series(np.asarray(totals, dtype=float), []), **options)
    return [verdict.period for verdict in every if verdict.is_alert]


def silence(day, x=0):
    day[:, 1 + x] = 0


def surge(day, x=0):
    day[:, 1 + x] *= 5


def reroute(day, x=0):
    events = day[:, 1 + x].sum(1)
    day[:, 1 + x] = 0
    day[:, 1 + x, -1] = events


def lose(day, share=0.75):
    day[:] = np.random.default_rng(0).binomial(day, 1 - share)


def null_y(day, share=0.3):
    lost = np.random.default_rng(0).binomial(day, share)
    day -= lost
    day[..., 0] += lost.sum(-1)


def null_x(day):
    null_y(day.transpose(0, 2, 1))


def silence_y(day):
    day[..., 3] = 0


@pytest.mark.parametrize("groups", [1, 3])
@pytest.mark.parametrize(
    ("fault", "x", "y", "sign"),
    [
        (silence, LABEL, ALL, -1),
        (surge, LABEL, ALL, 1),
        (reroute, LABEL, None, 1),
        (lose, ALL, ALL, -1),
        (lambda day: lose(day, 1), ALL, ALL, -1),
        (null_y, ALL, NULL, 1),
        (lambda day: null_y(day, 0.95), ALL, NULL, 1),
        (lambda day: null_y(day, 1), ALL, NULL, 1),
        (null_x, NULL, ALL, 1),
        (silence_y, ALL, LABEL + 2, -1),
    ],
)
def test_one_fault_gives_one_cause_that_names_it(fault, x, y, sign, groups):
    counts = stream(45, groups=groups)
    fault(counts[-1])
    ((key, cause),) = found(counts).items()
    assert (key[:2], np.sign(cause.observed - cause.expected), cause.alike) == ((ALL, x), sign, ())
    assert key[2] == y or (y is None and key[2] >= LABEL)


def test_the_figures_are_those_of_the_day_without_its_fault():
    counts = stream(45)
    silence(counts[-1])
    (cause,) = found(counts).values()
    share = (1 / 3) / np.sum(1 / np.arange(3, 23))
    assert (cause.observed, cause.expected) == (0, pytest.approx(3000 * share, rel=0.2))


@pytest.mark.parametrize(
    ("fault", "x", "y"), [(silence, LABEL, ALL), (lose, ALL, ALL), (null_y, ALL, NULL)]
)
def test_a_fault_in_one_group_names_that_group(fault, x, y):
    counts = stream(45, groups=4)
    fault(counts[-1, 2:3])
    assert [*found(counts)] == [(LABEL + 2, x, y)]


def test_a_fault_in_one_group_hides_none_in_it_or_in_another():
    counts = stream(31, groups=8, labels=(6, 7), events=600)
    counts[-1, 0] = 0
    null_y(counts[-1, 1:2], 1)
    counts[-1, 2] *= 3
    reroute(counts[-1, 2:3])
    assert sorted(found(counts)) == [
        (ALL, LABEL, LABEL + 6),  # no other group has this pair, so it needs no third condition
        (LABEL, ALL, ALL),
        (LABEL + 1, ALL, NULL),
        (LABEL + 2, ALL, ALL),
    ]


def test_separate_faults_are_all_named():
    counts = stream(45)
    for x, fault in enumerate([silence, surge, reroute, reroute]):
        fault(counts[-1], x)
    null_y(counts[-1])
    assert sorted(key[1] for key in found(counts)) == [ALL, *LABEL + np.arange(4)]


def test_many_like_faults_are_one_cause():
    counts = stream(45, labels=(60, 12), events=30_000)
    counts[-1, :, 21:51] = 0
    (cause,) = found(counts).values()
    silent = sorted(key_of(subject)[1] for subject in (cause.subject, *cause.alike))
    assert len(silent) > 20
    assert {*silent} <= {*LABEL + np.arange(20, 50)}


def test_a_new_label_is_new():
    counts = stream(45)
    counts[:-1, :, 5] = 0
    ((key, cause),) = found(counts).items()
    assert (key, cause.expected) == ((ALL, LABEL + 4, ALL), 0)


def histograms(days, shifted=(), by=6):
    """Normal values around 10 + x, in bins of width 1."""
    rng, centres = np.random.default_rng(0), np.tile(10.0 + np.arange(8), (days, 1))
    centres[-1, list(shifted)] += by
    shares = np.diff(stats.norm.cdf(np.arange(41), centres[..., None], 2))
    return np.pad(rng.poisson(400 * shares), [(0, 0), (1, 0), (1, 0)])[:, None]


@pytest.mark.parametrize("shifted", [[3], [1, 5], range(8)])
def test_a_shift_of_values_is_a_change_of_a_tail(shifted):
    causes = found(histograms(45, shifted), is_binned=True)
    labels = [LABEL + x for x in shifted] if len(shifted) < 8 else [ALL]
    assert sorted(key[1] for key in causes) == labels
    assert all(c.subject.is_tail and c.observed > c.expected for c in causes.values())


def is_month_end(day):
    return (day + 1).astype("datetime64[M]") > day.astype("datetime64[M]")


RHYTHMS = {
    "weekly": lambda day: 1,
    "closed weekends": np.is_busday,
    "growth": lambda day: 1.02 ** (day - FIRST).astype(int),
    "month ends": lambda day: 1 + 3 * is_month_end(day),
}


@pytest.mark.parametrize("rhythm", RHYTHMS)
def test_ordinary_nights_are_quiet(rhythm):
    # These include 28 February and 31 March. The first month's end is a surprise.
    assert [n for n in incidents(stream(87, volume=RHYTHMS[rhythm]), rate=0.002) if n > 30] == []


def test_a_label_with_its_own_rhythm_is_no_incident_and_hides_none():
    counts = stream(60)
    counts[np.arange(60) % 7 != 2, :, 1] = 0  # it comes on Wednesdays only
    assert incidents(counts) == []
    surge(counts[-1], 3)
    assert [key[1] for key in found(counts)] == [LABEL + 3]


def test_an_open_day_without_events_is_an_incident_where_weekends_are_closed():
    counts = stream(43, volume=np.is_busday)
    counts[-1] = 0
    assert [*found(counts)] == [(ALL, ALL, ALL)]


@pytest.mark.slow
@pytest.mark.parametrize("events", [2, 30, 3000])
def test_the_rate_of_false_alerts_is_at_most_that_asked_for(events):
    alerts = sum(len(incidents(stream(64, seed, events=events))) for seed in range(12))
    assert alerts <= stats.binom.ppf(0.99, 12 * 50, 0.01)


def test_a_higher_rate_finds_smaller_faults():
    totals = noisy(np.full(60, 1000))
    totals[-1] = 850
    assert [59 in of_total(totals, rate=rate) for rate in (0.001, 0.5)] == [False, True]


@pytest.mark.slow
def test_the_rate_is_for_each_day_although_periods_are_hours():
    rhythm = np.tile(np.r_[np.full(6, 20), np.full(18, 400)], 60) * (
        1 - (np.arange(1440) // 24 % 7 > 4) / 2
    )
    alerts = [
        {p // 24 for p in of_total(noisy(rhythm, seed), rate=0.05, step=1)} for seed in range(4)
    ]
    assert sum(map(len, alerts)) <= 4 * 46 * 0.05
    rhythm[-1] /= 4
    assert 1439 in of_total(noisy(rhythm), step=1)


FAULTS = [silence, surge, reroute, lose, null_y]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("options", [{"left_out": range(42, 79)}, {"patience": np.inf}])
def test_a_lasting_fault_is_found_for_as_long_as_nobody_accepts_it(fault, options):
    counts = stream(80)
    for day in counts[42:]:
        fault(day)
    assert incidents(counts, **options) == [*range(42, 80)]


def test_a_lasting_change_becomes_normal_with_patience_but_a_dead_feed_does_not():
    totals = noisy(np.r_[np.full(40, 1000), np.full(40, 400), np.zeros(20)])
    assert of_total(totals, patience=3) == [40, 41, 42, *range(80, 100)]


@pytest.mark.parametrize("fault", mostly_slow(FAULTS))
def test_one_accepted_day_settles_a_change_and_hides_no_other(fault):
    counts = stream(70, seed=1)
    options = {"left_out": [42, 43], "accepted": [44], "patience": np.inf}
    for day in counts[42:]:
        fault(day)
    alerts = incidents(counts, **options)
    assert alerts[:3] == [42, 43, 44]
    assert len(alerts[3:]) <= 1  # at 1% a night, a fifth of such runs of 25 nights have one
    for last in (45, 67):
        spoilt = counts[: last + 1].copy()
        spoilt[last, :, 6] = 0
        assert [key[1] for key in found(spoilt, **options)] == [LABEL + 5]


@pytest.mark.parametrize("fault", mostly_slow(FAULTS))
def test_an_accepted_day_that_stays_alone_excuses_no_later_one(fault):
    counts = stream(52, seed=2)
    fault(counts[42])
    fault(counts[51])
    assert incidents(counts, accepted=[42]) == [42, 51]


def noisy(means, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(means * rng.lognormal(0, 0.03, len(means)))


@pytest.mark.parametrize("treated", ["accepted", "left_out", None])
def test_past_incidents_widen_no_limit(treated):
    means, past = np.full(99, 1000.0), [3, 19, 31, 44, 50, 67, 76, 88]
    means[past], means[-1] = [50, 0, 3000, 100, 500, 50, 20_000, 100], 650
    assert of_total(noisy(means), **{treated: past} if treated else {}) == [*past[1:], 98]


DATES = FIRST + np.arange(200)
PEAKS = {
    "fortnightly": np.arange(200) % 14 == 4,
    "on the 15th": DATES - DATES.astype("datetime64[M]") == 14,
    "at the month's end": is_month_end(DATES),
    "on the first working day": np.busday_offset(DATES.astype("datetime64[M]"), 0, "forward")
    == DATES,
}


@pytest.mark.parametrize("peaks", PEAKS)
def test_a_peak_is_ordinary_when_due_an_incident_when_absent_and_no_excuse(peaks):
    means, due = np.where(PEAKS[peaks], 3000.0, 600), np.flatnonzero(PEAKS[peaks])[-1]
    assert [period for period in of_total(noisy(means)) if period > 100] == []
    means[due], means[due - 9] = 600, 3000
    assert [period for period in of_total(noisy(means)) if period > 100] == [due - 9, due]


def test_one_accepted_day_settles_a_change_of_one_weekday():
    means = np.where((np.arange(120) % 7 == 2) & (np.arange(120) > 40), 200.0, 1000)
    means[[109, 114]] = 200, 1000  # a Friday like the new Wednesdays, and a Wednesday as of old
    assert of_total(noisy(means), accepted=[44], patience=np.inf) == [44, 109, 114]


def test_an_exact_volume_is_held_to_that_but_a_trivial_change_is_no_incident():
    assert of_total([*[200] * 40, 188]) == [40]
    assert of_total([*[10**6] * 40, 1_005_000]) == []


def test_a_bursty_label_hides_no_fault_of_a_steady_one_or_of_the_nulls():
    counts = stream(60)
    counts[:, :, 20] *= np.random.default_rng(0).choice([0, 1, 3, 8], (60, 1, 1))
    for fault in (silence, reroute, null_y):
        spoilt = counts.copy()
        fault(spoilt[-1])
        assert 59 in incidents(spoilt)


@pytest.mark.parametrize(
    ("day", "hours"), [("2026-03-08", 23), ("2026-11-01", 25), ("2026-07-01", 24)]
)
def test_a_calendar_knows_when_the_clocks_change(day, hours):
    starts = np.datetime64(day, "h") + np.arange(24)
    by_hour, by_day = (
        Calendar.in_zone(s, "America/Chicago", len(s) > 1) for s in (starts, starts[:1])
    )
    assert (by_hour.lengths.sum(), 24 * by_day.lengths[0]) == (hours, pytest.approx(hours))


def test_labels_that_come_and_go_are_not_all_followed():
    days, each = 20, 2000
    rows = np.arange(days * each)
    labels = LABEL + np.where(rows % each < 10, rows % each, rows)
    tally = Tally(
        (Dimension(0, len(rows) + 1),), rows // each, labels[None], np.full(len(rows), 9.0)
    )
    (block,) = blocks_of(tally, days)
    assert block.counts.shape[1] <= 30_000
    assert (block.counts[:, :10] == 9).all()


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 999))
def test_each_series_has_the_counts_of_its_subject(seed):
    series, _, counts = series_of(stream(3, seed, 2, labels=(6, 4), events=100), is_binned=True)
    observed, exposures = series.in_period(2)
    for number in range(1, len(series)):
        subject = series.subject(number)
        inside = [slice(None)] * 3
        for dimension, code in subject.conditions:
            inside[dimension.column] = code
        inside[subject.dimension.column] = slice(int(subject.is_tail), None)
        assert exposures[number] == counts[2][tuple(inside)].sum()
        inside[subject.dimension.column] = slice(subject.first, subject.stop)
        assert observed[number] == counts[2][tuple(inside)].sum()


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 500), st.floats(0.1, 300), st.floats(0.001, 5))
def test_a_residual_is_the_root_of_the_likelihood_ratio(count, expected, dispersion):
    size = 1 / dispersion
    best, fitted = stats.nbinom.logpmf(count, size, size / (size + np.array([count, expected])))
    counts, *parameters = np.array([[count], [expected], [dispersion]], dtype=float)
    residual = deviance_residuals(counts, *parameters)[0]
    assert residual * abs(residual) == pytest.approx(
        2 * np.sign(count - expected) * (best - fitted), abs=1e-6
    )
    forecast = Forecast(parameters[0], np.array([np.inf]), parameters[1], np.ones(1))
    assert forecast.counts_at(residual) == pytest.approx(count, abs=1e-3)


def test_bursts_of_nulls_do_not_hide_a_column_that_turns_mostly_null():
    counts = stream(40, labels=(6, 7))
    for day, share in zip(counts, np.random.default_rng(0).lognormal(-4.5, 1.3, 39), strict=False):
        null_y(day, min(share, 0.3))
    null_y(counts[-1], 0.65)
    assert (ALL, ALL, NULL) in found(counts)


def test_a_recurring_rise_of_a_large_share_is_never_expected_to_take_every_event():
    shares = np.linspace(0.4, 0.75, 60)
    shares[[17, 31, 45, 59]] = 0.9
    counts = np.zeros((60, 1, 2, 3), dtype=int)
    counts[:, 0, 1, 1] = np.random.default_rng(0).binomial(2000, shares)
    counts[:, 0, 1, 2] = 2000 - counts[:, 0, 1, 1]
    for verdict in verdicts(series_of(counts)[0])[0]:
        assert np.all(verdict.compared.forecast.smaller > 20)


def test_a_small_label_that_goes_silent_beside_huge_ones_has_lost_its_rows():
    rng, means = np.random.default_rng(0), np.geomspace(3, 3e6, 40)
    counts = np.zeros((50, 1, 41, 2), dtype=int)
    counts[:, 0, 1:, 1] = rng.poisson(means * rng.lognormal(0, 0.03, (50, 40)))
    counts[-1, 0, 13] = 0
    (cause,) = found(counts).values()
    assert (key_of(cause.subject)[1], cause.subject.dimension) == (13, None)


@pytest.mark.parametrize("fraction", [0.3, 0.7, 0.9])
def test_a_sample_names_the_cause_where_one_column_settles_another(fraction):
    of_x = stream(45, groups=40, labels=(5, 5)).sum(-1, keepdims=True)
    counts = of_x * np.eye(6, dtype=int)
    null_y(counts[-1])
    assert [*found(counts, fraction=fraction)] == [(ALL, ALL, NULL)]


@pytest.mark.parametrize("count", [0, 7, 50, 50 + 1e-8])
def test_the_binomial_deviance_is_a_likelihood_ratio_even_if_rounding_passes_the_trials(count):
    best, given = stats.binom.logpmf(round(count), 50, [round(count) / 50, 0.3])
    assert binomial_deviance(count, 15.0, 50.0) == pytest.approx(2 * (best - given))
