"""Files as people save them, through the command line."""

import csv

import numpy as np
import pytest

from tests.io.samples import CLEAN_DATA, CLEAN_NETWORK, FILES
from torchnetggm import NetworkGraphicalLasso, load_results

BETA = [-2.0, -0.5]
SAME_RESULT = {
    "data.csv": "There is no index column",
    "data_semicolons.csv": "Windows-1252 text separated by semicolons",
    "data_utf16.txt": "utf-16 text separated by tabs",
    "data_title.csv": "Skipped the titles",
    "data_dates.csv": "The index column is 'Date'",
    "data_row_numbers.csv": "The index column is",
    "data_thousands.csv": "separated by commas",
    "network_reordered.csv": "matched by name",
    "network_capitals.csv": "matched by name",
    "network_triangle.csv": "triangle was mirrored",
    "network_edges.csv": "13 edges",
    "network_extra.csv": "left out 'Chur'",
}
REFUSED = {
    "data_missing.csv": ["data_missing.csv", "lines 6, 11", "'Basel', 'Bern'", "`missing`"],
    "data_text.csv": ["data_text.csv", "line 8", "'Genève'", "'see note'"],
    "data_constant.csv": ["data_constant.csv", "'Bern'", "drop_constant"],
    "data_repeated_name.csv": ["data_repeated_name.csv", "'Basel'"],
    "network_lacks_one.csv": ["network_lacks_one.csv", "'St. Gallen'"],
    "network_directed.csv": ["network_directed.csv", "'Basel' to 'Bern'", "symmetrize"],
}


@pytest.fixture
def config(project):
    """Write the config of the clean pair, with one of its files replaced."""

    def write(name, **options):
        files = {kind: {"path": str(FILES / f"{kind}.csv")} for kind in ("data", "network")}
        kind = "network" if name.startswith("network") else "data"
        files[kind] = {"path": str(FILES / name), **options}
        networks = {"near": files["network"]}
        return project.config(data=files["data"], networks=networks, glasso={"beta": BETA})

    return write


def fit(data=CLEAN_DATA, network=CLEAN_NETWORK):
    return NetworkGraphicalLasso({"near": network}, beta=BETA).fit(data)


def unwrapped(text):
    return " ".join(text.split())


@pytest.mark.parametrize(("name", "understood"), SAME_RESULT.items())
def test_a_saved_form_gives_the_clean_result(project, run, config, name, understood):
    done = run(config(name))
    assert done.status == 0, done.err
    assert understood in unwrapped(done.out)
    model, clean = load_results(project.output).glasso, fit()
    assert model.variable_names_ == tuple(CLEAN_DATA.columns)
    assert 0 < model.n_edges_ == clean.n_edges_ < 15
    np.testing.assert_allclose(model.precision_, clean.precision_, rtol=1e-9)


@pytest.mark.parametrize(("name", "parts"), REFUSED.items())
def test_a_faulty_file_stops_the_run_with_its_cause(project, run, config, name, parts):
    done = run(config(name))
    assert done.status == 2
    assert [part for part in parts if part not in unwrapped(done.err)] == []
    assert not (project.output / "results.json").exists()


@pytest.mark.parametrize(
    ("name", "options", "data"),
    [
        ("data_missing.csv", {"missing": "drop"}, CLEAN_DATA.drop([4, 9])),
        ("data_constant.csv", {"drop_constant": True}, CLEAN_DATA.drop(columns="Bern")),
    ],
)
def test_the_option_that_a_message_names_settles_it(project, run, config, name, options, data):
    assert run(config(name, **options)).status == 0
    np.testing.assert_allclose(load_results(project.output).glasso.precision_, fit(data).precision_)


def test_a_directed_network_is_used_once_it_is_symmetrised(project, run, config):
    assert run(config("network_directed.csv", symmetrize="max")).status == 0
    assert load_results(project.output).glasso.networks_["near"][1, 0] == 0.9


def test_names_that_look_like_markup_stay_text(project, run_with_report):
    data = {"path": str(FILES / "data_markup.csv")}
    done = run_with_report(project.config(data=data, networks=None, glasso={"beta": [-6]}))
    assert done.status == 0, done.err
    names = ("Zürich", "Genève", "=1+1", "<b>Bern</b>", "cost $a_$b", "St. Gallen")
    assert load_results(project.output).glasso.variable_names_ == names
    page = (project.output / "report.html").read_text("utf-8")
    assert "&lt;b&gt;Bern" in page
    assert "<b>Bern" not in page
    with (project.output / "glasso_edges.csv").open(encoding="utf-8") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert "'=1+1" in cells
    assert not any(cell.startswith("=") for cell in cells)
