"""Following a vehicle through doubtful links, and the store that it is done in."""

from dataclasses import replace

import numpy as np
import pytest

from spaam_core import InputError
from spaam_core.tracks.following import same_vehicle
from spaam_core.tracks.store import Store
from spaam_core.tracks.table import TrackTable
from tests.stream.tracks import FORKED, FORKS, alternatives, batches, path, together


def chances(answers):
    return {answer.track_id: pytest.approx(answer.probability) for answer in answers}


@pytest.fixture(params=["a file", "a feed"])
def store(request):
    if request.param == "a file":
        return Store.of(TrackTable(FORKED, alternatives=FORKS))
    store = Store(lonlat=False)
    for batch in batches(FORKED, range(60), rivals=FORKS):
        store.add(batch.segments)
    return store


@pytest.mark.parametrize(
    ("question", "expected"),
    [
        pytest.param((1, 3, 3), {1: 1}, id="no time passes"),
        pytest.param((1, 0, 9), {1: 1}, id="before the doubt"),
        pytest.param((1, 0, 15.5), {1: 0.7, 2: 0.3}, id="a swap"),
        pytest.param((2, 15, 2), {2: 0.7, 1: 0.3}, id="a swap, backwards"),
        pytest.param((1, 0, 30), {2: 0.3}, id="parked unseen"),
        pytest.param((1, 0, 45), {3: 0.7 * 0.8, 2: 0.3}, id="it drives off again"),
        pytest.param((3, 45, 0), {1: 0.8 * 0.7, 2: 0.8 * 0.3}, id="where it came from"),
        pytest.param((1, 0, np.inf), {3: 0.56, 2: 0.3, 1: 0.14}, id="destinations"),
        pytest.param((3, 45, -np.inf), {1: 0.56, 2: 0.24, 3: 0.2}, id="origins"),
    ],
)
def test_answers(store, question, expected):
    answers = store.follow(*question)
    assert (chances(answers), [each.track_id for each in answers]) == (expected, list(expected))


def test_a_path_leads_from_the_track_that_was_asked_about(store):
    assert store.follow(2, 4, 45)[1].path == ((2, 4, 9), (1, 10, 19), (3, 40, 45))
    assert store.follow(3, 45, 4)[1].path == ((3, 40, 45), (1, 10, 19), (2, 4, 9))


def test_a_track_that_was_not_there_is_refused(store):
    for question, message in [
        ((9, 0, 5), "no track 9"),
        ((1, 35, 45), "from 0 to 19"),
        ((1, 0, np.nan), "number"),
    ]:
        with pytest.raises(InputError, match=message):
            store.follow(*question)


def test_the_doubt_along_a_track_and_its_branches(store):
    chance = same_vehicle(store.track(1).points, store.branches(1), 12)
    assert chance.tolist() == pytest.approx([0.7] * 10 + [1] * 10)
    assert (len(store.branches(1)), len(store.branches(3))) == (3, 1)


@pytest.mark.parametrize("seed", range(3))
def test_many_swaps_multiply_as_matrices_do(seed):
    rng, count, frames = np.random.default_rng(seed), 4, 8
    confidence, rows, whole = np.ones((count, frames)), [], np.eye(count)
    for frame in range(1, frames):
        (a, b), chance, step = rng.choice(count, 2, replace=False), rng.uniform(0.2, 0.5), np.eye(count)
        confidence[[a, b], frame] = step[[a, b], [a, b]] = 1 - chance
        step[[a, b], [b, a]] = chance
        rows += [(a, frame, b, frame - 1, chance), (b, frame, a, frame - 1, chance)]
        whole = whole @ step
    points = together(*(path(k, range(frames), confidence=confidence[k]) for k in range(count)))
    store = Store.of(TrackTable(points, alternatives=alternatives(*rows)))
    for expected, answers in ((whole[0], store.follow(0, 0, 7)), (whole[:, 0], store.follow(0, 7, 0))):
        assert chances(answers) == {k: chance for k, chance in enumerate(expected) if chance}


def test_interpolated_points_do_not_repeat_their_links_doubt():
    gap = np.isin(FORKED.time, (8, 9))
    filled = replace(FORKED, confidence=np.where(gap, 0.7, FORKED.confidence))
    filled = replace(filled, detection_id=np.where(gap, "", FORKED.detection_id))
    store = Store.of(TrackTable(filled, alternatives=alternatives((2, 10, 1, 7, 0.3))))
    assert chances(store.follow(1, 0, 15)) == {1: 0.7, 2: 0.3}


def test_a_store_forgets_the_oldest_and_knows_that_it_has():
    store = Store(lonlat=False)
    for batch in batches(FORKED, range(60), ends={1: (21, "stopped")}, closed=None):
        store.add(batch.segments)
    assert (store.size, store.track(1).end_reason, store.track(2).ended) == (len(FORKED), "stopped", False)
    store.drop_until(29)
    assert (store.span(), store.track(1), store.size) == ((30, 59), None, 50)
    assert [store.track(k).from_start for k in (2, 3)] == [False, True]


def test_a_lone_doubtful_link_counts_but_one_doubtful_detection_hardly_does():
    def chance(*confidence):
        points = path(1, range(len(confidence)), confidence=np.array(confidence))
        return Store.of(TrackTable(points)).follow(1, 0, len(confidence) - 1)[0].probability

    assert chance(1, 1, 0.1, 1, 1) < 0.2 < 0.99 < chance(1, 1, 0.5, 0.5, 1) < 1
