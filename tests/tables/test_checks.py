"""Warnings about real tables: a mistake gets one, with its site and column, and a sound site gets none."""

import numpy as np
import pytest
from sklearn import datasets

from tests.support import simulate

TABLES = {
    name: getattr(datasets, f"load_{name}")(return_X_y=True)
    for name in ("iris", "wine", "breast_cancer", "digits")
}


def warnings_of(parts, kind="data", **options):
    summary = simulate(parts, **{"standardize": True, "atoms": 3, "steps": 1} | options).journal.summary
    return [
        text for text, its in zip(summary["warnings"], summary["warning_kinds"], strict=True) if its == kind
    ]


def dealt(name, sites=4):
    return [TABLES[name][0][site::sites].copy() for site in range(sites)]


@pytest.mark.parametrize("name", TABLES)
def test_sites_that_each_hold_one_class_get_no_warning(name):
    samples, classes = TABLES[name]
    parts = [samples[classes == one] for one in np.unique(classes)]
    assert simulate(parts, standardize=True, atoms=3, steps=15).journal.summary["warnings"] == []


def test_nor_do_a_few_patients_with_thousands_of_genes_unless_the_units_differ(real_data):
    lung = np.load(real_data / "lung.npz")
    parts = [lung["X"][lung["labels"] == one] for one in np.unique(lung["labels"])]
    assert warnings_of(parts) == []
    parts[0] *= 10
    assert [text[:24] for text in warnings_of(parts)] == ["agent 0 has values about"]


def wild(column):
    column[7] = 999999
    return column


@pytest.mark.parametrize(
    ("name", "column", "spoil", "words"),
    [
        (
            "iris",
            2,
            lambda cm: 10 * cm,
            "about 10 times larger than the other sites in column '3'; check the units",
        ),
        ("breast_cancer", 3, lambda area: area / 1000, "times smaller than the other sites in column '4'"),
        (
            "digits",
            33,
            lambda mostly_zero: 1000 * mostly_zero,
            "times larger than the other sites in column '34'",
        ),
        (
            "wine",
            0,
            lambda degrees: degrees + 273,
            "at quite another level than the other sites in column '1'",
        ),
        ("wine", 4, wild, "a wild cell in column '5', far beyond all the others; correct it"),
        ("digits", 0, wild, "a wild cell in column '1'"),
    ],
)
def test_a_spoiled_column_is_named_with_its_site(name, column, spoil, words):
    parts = dealt(name)
    parts[2][:, column] = spoil(parts[2][:, column])
    [text] = warnings_of(parts)
    assert text.startswith("agent 2 has ") and words in text


def test_of_two_sites_both_are_named():
    first, second = dealt("iris", 2)
    [text] = warnings_of([first, second / 100])
    assert (
        text.startswith("agent 0 has values about")
        and "larger than agent 1 in columns '1', '2', '3', '4'" in text
    )


@pytest.mark.parametrize("extra", [1.7e9 + 60.0 * np.arange(150), np.arange(150.0), np.full(150, 20240101.0)])
def test_a_time_stamp_a_record_number_or_a_date_is_named(extra):
    [text] = warnings_of(np.array_split(np.column_stack([TABLES["iris"][0], extra]), 3), standardize=False)
    assert text.startswith("column '5' holds 99.") and "--ignore-column" in text


def test_unlike_units_call_for_standardize():
    [text] = warnings_of(dealt("wine"), standardize=False)
    assert text.startswith("column '13' holds 99.8% of the variance") and "add --standardize" in text


def test_the_same_samples_in_another_order_are_noticed():
    parts = dealt("wine", 3)
    [text] = warnings_of([*parts, parts[1][::-1]])
    assert text.startswith("agent 3 seems to hold the same samples as agent 1")


def test_negative_data_is_named_under_nnsc_only():
    parts = dealt("wine")
    parts[1][3, 5] = -0.5
    assert warnings_of(parts) == []
    [text] = warnings_of(parts, problem="nnsc")
    assert text.startswith("agent 1 has negative values in column '6'")


def test_a_site_whose_columns_were_sorted_apart_is_fitted_far_worse():
    parts = dealt("breast_cancer")
    parts[1] = np.random.default_rng(0).permuted(parts[1], axis=0)
    [text] = warnings_of(parts, kind="fit", atoms=10, steps=20)
    assert text.startswith("agent 1 is fitted far worse than the others")


def test_sites_whose_codes_another_has_zeroed_are_named():
    parts = dealt("iris")
    parts[3] *= 1000
    [text] = warnings_of(parts, kind="fit", standardize=False, steps=20)
    assert text.startswith("every code of agents 0, 1, 2 is zero")
