import pandas as pd

from experiments import real_eta


def test_gibbs_matches_the_reference_on_sixty_firms(real_data, tmp_path):
    real_eta.main(["--quick", "--workers", "1", "--work", str(tmp_path)])
    (fit,) = pd.read_csv(tmp_path / "quick" / "real_eta_fits.csv").to_dict("records")
    expected = real_eta.EXPECTED["60-firms-tight"]["exact_edges"][0]
    assert fit["converged"]
    assert fit["worst_error_in_sd"] < 0.4
    assert abs(fit["edges_above_0.5"] - expected) <= 0.1 * expected
