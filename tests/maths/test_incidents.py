"""Planted faults in daily counts are found once each, and ordinary days are left alone."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lowrank_spark.maths.incidents.anomalies import find_anomalies
from lowrank_spark.maths.incidents.cube import ALL, NULL, CountRows, Y, make_cube
from marks import mostly_slow
from scipy import stats

from lowrank_spark.maths.incidents.deviance import estimate_dispersion, residuals

FIRST = np.datetime64("2026-01-05")  # a Monday
LABEL = NULL + 1  # the code of label 0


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


def cube_of(counts, accepted=(), skipped=(), numeric=0):
    """The obvious way: sum the dense array over each subset of its axes."""
    kept = np.setdiff1d(np.arange(len(counts)), skipped)
    counts, has_groups, pieces = counts[kept], counts.shape[1] > 1, []
    for mask in itertools.product([False, True][: 1 + has_groups], [False, True], [False, True]):
        sums = counts.sum(tuple(1 + np.flatnonzero(~np.array(mask))), keepdims=True)
        day, *keys = np.nonzero(sums)
        codes = (np.array(keys) + np.array([[LABEL], [NULL], [NULL]])) * np.array(mask)[:, None]
        pieces.append([day, *codes, sums[sums > 0]])
    day, *keys, events = np.hstack(pieces)
    values = keys[2] - LABEL  # bin k holds the values from k to k + 1
    rows = CountRows(day, np.array(keys), events * 1.0, np.array([values, values + 1.0]))
    floors = np.zeros((len(kept), 8 if has_groups else 4))
    return make_cube(rows, FIRST + kept, np.isin(kept, accepted), floors, numeric)


def found(counts, rate=0.01, **options):
    return find_anomalies(cube_of(counts, **options), rate)


def incidents(counts, nights, rate=0.01, **options):
    return [night for night in nights if found(counts[: night + 1], rate, **options)]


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
def test_one_fault_gives_one_anomaly_that_names_it(fault, x, y, sign, groups):
    counts = stream(45, groups=groups)
    fault(counts[-1])
    (anomaly,) = found(counts)
    assert (anomaly.key[:2], np.sign(anomaly.severity), anomaly.alike) == ((ALL, x), sign, ())
    assert anomaly.key[2] == y or (y is None and anomaly.key[2] >= LABEL)


def test_the_figures_are_those_of_the_day_without_its_fault():
    counts = stream(45)
    silence(counts[-1])
    (anomaly,) = found(counts)
    share = (1 / 3) / np.sum(1 / np.arange(3, 23))
    assert (anomaly.observed, anomaly.expected) == (0, pytest.approx(3000 * share, rel=0.2))


@pytest.mark.parametrize(
    ("fault", "x", "y"), [(silence, LABEL, ALL), (lose, ALL, ALL), (null_y, ALL, NULL)]
)
def test_a_fault_in_one_group_names_that_group(fault, x, y):
    counts = stream(45, groups=4)
    fault(counts[-1, 2:3])
    assert [anomaly.key for anomaly in found(counts)] == [(LABEL + 2, x, y)]


def test_a_fault_in_one_group_hides_none_in_it_or_in_another():
    counts = stream(31, groups=4, labels=(6, 7), events=600)
    counts[-1, 0] = 0
    null_y(counts[-1, 1:2], 1)
    counts[-1, 2] *= 3
    reroute(counts[-1, 2:3])
    assert sorted(anomaly.key for anomaly in found(counts)) == [
        (LABEL, ALL, ALL),
        (LABEL + 1, ALL, NULL),
        (LABEL + 2, ALL, ALL),
        (LABEL + 2, LABEL, LABEL + 6),
    ]


def test_separate_faults_are_all_named():
    counts = stream(45)
    for x, fault in enumerate([silence, surge, reroute, reroute]):
        fault(counts[-1], x)
    null_y(counts[-1])
    assert sorted(anomaly.key[1] for anomaly in found(counts)) == [ALL, *LABEL + np.arange(4)]


def test_many_like_faults_are_one_anomaly():
    counts = stream(45, labels=(60, 12), events=30_000)
    counts[-1, :, 21:51] = 0
    (anomaly,) = found(counts)
    assert sorted(key[1] for key in (anomaly.key, *anomaly.alike)) == [*LABEL + np.arange(20, 50)]


def test_a_new_label_is_new():
    counts = stream(45)
    counts[:-1, :, 5] = 0
    (anomaly,) = found(counts)
    assert (anomaly.key, anomaly.is_new, anomaly.expected) == ((ALL, LABEL + 4, ALL), True, 0)


def histograms(days, shifted=(), by=6):
    """Normal values around 10 + x, in bins of width 1."""
    rng, centres = np.random.default_rng(0), np.tile(10.0 + np.arange(8), (days, 1))
    centres[-1, list(shifted)] += by
    shares = np.diff(stats.norm.cdf(np.arange(41), centres[..., None], 2))
    return np.pad(rng.poisson(400 * shares), [(0, 0), (1, 0), (1, 0)])[:, None]


@pytest.mark.parametrize("shifted", [[3], [1, 5], range(8)])
def test_a_shift_of_values_is_told_by_a_quantile(shifted):
    anomalies = found(histograms(45, shifted), numeric=Y)
    labels = [LABEL + x for x in shifted] if len(shifted) < 8 else [ALL]
    assert sorted(anomaly.key[1] for anomaly in anomalies) == labels
    for anomaly in anomalies:
        shift = anomaly.shift
        assert shift.observed - shift.expected == pytest.approx(6, abs=1)
        if anomaly.key[1] != ALL:
            usual = stats.norm.ppf(shift.probability, 10 + anomaly.key[1] - LABEL, 2)
            assert shift.expected == pytest.approx(usual, abs=0.3)


def is_month_end(day):
    return (day + 1).astype("datetime64[M]") > day.astype("datetime64[M]")


RHYTHMS = {
    "weekly": lambda day: 1,
    "closed weekends": np.is_busday,
    "growth": lambda day: 1.02 ** (day - FIRST).astype(int),
    "month ends": lambda day: 1 + 3 * is_month_end(day),
}


@pytest.mark.slow
@pytest.mark.parametrize("rhythm", RHYTHMS)
def test_ordinary_nights_are_quiet(rhythm):
    # These include 28 February and 31 March, and a weekend.
    nights = [54, 55, 56, 82, 83, 84, 85, 86]
    assert incidents(stream(87, volume=RHYTHMS[rhythm]), nights, rate=0.002) == []


def test_a_label_with_its_own_rhythm_is_no_incident_and_hides_none():
    counts = stream(60)
    counts[np.arange(60) % 7 != 2, :, 1] = 0  # it comes on Wednesdays only
    assert incidents(counts, range(56, 60)) == []
    surge(counts[-1], 3)
    assert [anomaly.key[1] for anomaly in found(counts)] == [LABEL + 3]


def test_an_open_day_without_events_is_an_incident_where_weekends_are_closed():
    counts = stream(43, volume=np.is_busday)
    counts[-1] = 0
    assert [anomaly.key for anomaly in found(counts)] == [(ALL, ALL, ALL)]


@pytest.mark.slow
@pytest.mark.parametrize("days", [15, 30])
def test_the_rate_of_false_alerts_is_at_most_that_asked_for(days):
    alerts = [
        sum(bool(found(stream(days, seed), rate)) for seed in range(60)) for rate in (0.01, 0.5)
    ]
    assert alerts[0] <= stats.binom.ppf(0.99, 60, 0.01)
    assert alerts[0] < alerts[1] <= 30


FAULTS = [silence, surge, reroute, lose, null_y]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_lasting_fault_is_found_for_as_long_as_its_days_are_held(fault):
    counts = stream(80)
    for day in counts[42:]:
        fault(day)
    assert len(found(counts, skipped=range(42, 79))) == 1


@pytest.mark.parametrize("fault", mostly_slow(FAULTS))
def test_an_accepted_day_is_the_new_normal(fault):
    counts = stream(60, seed=1)
    for day in counts[42:]:
        fault(day)
    assert incidents(counts, [45, 46, 47, 49, 59], skipped=[42, 43], accepted=[44]) == []
    counts[45, :, 6] = 0
    anomalies = found(counts[:46], skipped=[42, 43], accepted=[44])
    assert [anomaly.key[1] for anomaly in anomalies] == [LABEL + 5]


@pytest.mark.parametrize("fault", mostly_slow(FAULTS))
def test_an_accepted_day_that_stays_alone_excuses_no_later_one(fault):
    counts = stream(50, seed=2)
    fault(counts[42])
    fault(counts[49])
    assert incidents(counts, [43, 44, 47, 49], accepted=[42]) == [49]


def test_labels_that_come_and_go_are_not_all_followed():
    days, each = 20, 2000
    day, passing = np.repeat(np.arange(days), each), LABEL + np.arange(days * each)
    labels = np.where(
        np.arange(days * each) % each < 10, LABEL + np.arange(days * each) % each, passing
    )
    keys, events = np.array([0 * day, labels, 0 * day]), np.full(len(day), 2.0)
    rows = CountRows(day, keys, events, np.zeros((2, len(day))))
    cube = make_cube(rows, FIRST + np.arange(days), np.zeros(days, bool), np.zeros((days, 4)), 0)
    assert cube.counts.shape[1] <= 30_001
    assert (cube.counts[:, 1:11] == 2).all()


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 999), st.integers(1, 3))
def test_the_cells_add_up_to_the_counts_and_only_pairs_have_any(seed, groups):
    cube = cube_of(stream(2, seed, groups, labels=(3, 4), events=20))
    cells = cube.cells(cube.counts[-1])
    assert np.array_equal(cube.summing @ cells, cube.counts[-1])
    assert not cells[cube.level != cube.levels[-1]].any()


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 500), st.floats(0.1, 300), st.floats(0.001, 5))
def test_a_residual_is_the_root_of_the_likelihood_ratio(count, expected, dispersion):
    size = 1 / dispersion
    best, fitted = stats.nbinom.logpmf(count, size, size / (size + np.array([count, expected])))
    residual = residuals(*np.array([[count], [expected], [dispersion]], dtype=float))[0]
    assert residual * abs(residual) == pytest.approx(
        2 * np.sign(count - expected) * (best - fitted), abs=1e-6
    )


def test_the_dispersion_of_each_series_is_recovered():
    truth, expected = np.array([0.003, 0.02, 0.1]), np.full((2000, 3), 1000.0)
    counts = np.random.default_rng(0).negative_binomial(1 / truth, 1 / (1 + truth * expected))
    assert estimate_dispersion(counts, expected, 0 * expected) == pytest.approx(truth, rel=0.7)
