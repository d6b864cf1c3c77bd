from dataclasses import replace

import numpy as np
import pytest

from tests.spike_slab.nuts.problems import small_problem
from torchnetggm.spike_slab.nuts import choose_form, suits_nuts


@pytest.mark.parametrize(
    ("location", "form"), [(0.0, "exact"), (0.04, "exact"), (0.2, "relaxed"), (-0.2, "relaxed")]
)
def test_the_form_is_exact_where_the_slab_overlaps_the_spike(location, form):
    eta = np.array([[[location, 0], [np.log(9), 0], [-2, 0]]])  # a slab of scale 0.033
    assert choose_form(small_problem()[2], eta) == form


def test_the_gap_is_judged_on_the_pairs_that_are_likely_to_be_edges():
    target = replace(small_problem(p=5)[2], design=np.c_[np.ones(10), [3] + 9 * [-1 / 3]])
    eta = np.array([[[0.03, 0.09], [np.log(9), 0], [-4, 0]]])  # only the first slab is away from 0
    assert choose_form(target, eta) == "exact"
    eta[0, 2, 1] = 2
    assert choose_form(target, eta) == "relaxed"


@pytest.mark.parametrize(
    ("p", "n", "suits"), [(40, 400, True), (13, 400, False), (80, 400, False), (40, 30, False)]
)
def test_nuts_suits_middling_sizes_and_data_that_are_not_collinear(p, n, suits):
    assert suits_nuts(small_problem(p, n)[2]) is suits


def test_nuts_does_not_suit_a_slab_that_only_just_overlaps_the_spike():
    target = small_problem(40, 400)[2]
    near, far = (np.array([[[location, 0], [np.log(9), 0], [-2, 0]]]) for location in (0.03, 0.06))
    assert choose_form(target, far) == "exact"
    assert suits_nuts(target, near)
    assert not suits_nuts(target, far)
