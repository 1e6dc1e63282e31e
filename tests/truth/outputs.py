"""The table of the results' public outputs, and how each is held to the truth.

A new output joins one of its parts. A test fails until it has.
"""

import warnings

from tests.truth import predictions, subjects
from tests.truth.predictions import between, of_records
from tests.truth.quantities import Request, UndecidedError
from tests.truth.studies import Study

# Each function returns the package's estimate, and the true values.
PREDICTIONS = {
    "expected_visits": [between("expected_visits")],
    "first_passage": [predictions.first_passage, predictions.passage_time],
    "initial_probabilities": [
        of_records("initial_probabilities", lambda a: a.get("initial") == "z")
    ],
    "intensities": [predictions.intensities],
    "life_expectancy": [predictions.life_expectancy],
    "life_table": [
        predictions.life_table_at_each_age,
        predictions.life_table_since,
        predictions.life_table_by_age,
    ],
    "misclassification_matrix": [
        of_records("misclassification_matrix", lambda a: "misclassification" in a)
    ],
    "next_state": [between("next_state")],
    "outcome_means": [of_records("outcome_means", lambda a: "outcomes" in a)],
    "prevalence": [predictions.prevalence_by_default, predictions.prevalence_since],
    "sojourn_time": [between("sojourn_time")],
    "stay_survival": [between("stay_survival")],
    "survival": [between("survival")],
    "survival_quantile": [predictions.survival_quantile],
    "transition_probabilities": [between("transition_probabilities")],
}

# Each function takes a study, and asserts.
OTHERS = {
    "bic": [subjects.bic],
    "decode": [subjects.decoded_probabilities, subjects.likeliest_paths],
    "llf": [subjects.llf],
    "loglike_new": [subjects.loglike_of_known_levels, subjects.loglike_of_a_new_level],
    "observed_prevalence": [subjects.observed_prevalence],
    "simulate": [subjects.simulated_states],
    "transition_probabilities": [predictions.rows_sum_to_one],
}

# A test under tests/, and the outputs that it holds to something independent.
ELSEWHERE = {
    "checks/test_checks.py::test_influence_is_what_leaving_a_subject_out_does": "check_influence",
    "checks/test_checks.py::test_the_markov_statistic_is_a_likelihood_ratio": "check_markov",
    "checks/test_checks.py::test_moves": "check_moves",
    "checks/test_checks.py::test_prevalence": "check_prevalence",
    "checks/test_checks.py::test_survival": "check_survival",
    "checks/test_occupancy.py::test_delayed_entry_and_weights": "check_occupancy",
    "fitting/test_diagnosis.py::test_a_transition_never_observed": "diagnose unidentified",
    "fitting/test_fitting.py::test_a_fit_that_stops_early_says_so": "converged",
    "fitting/test_fitting.py::test_edf_aic_and_covariance_follow_the_paper": (
        "aic aic_unpenalized cov_params edf edf_terms llf_penalized"
    ),
    "fitting/test_fitting.py::test_the_optimum_is_scipys": "params",
    "fitting/test_fitting.py::test_the_search_beats_the_papers_grid": "smoothing_path",
    "fitting/test_fitting.py::test_the_straight_line_limit_is_reached": "smoothing",
    "fitting/test_random.py::test_predictions_take_a_known_level_or_a_typical_one": (
        "random_effects"
    ),
    "fitting/test_random.py::test_the_variance_minimises_reml_and_its_interval_follows_it": (
        "variance_components"
    ),
    "frailty/test_reference.py::test_fit": "frailties",
    "hidden/test_fits.py::test_several_maxima_are_listed_and_the_best_is_kept": "optima",
    "inference/test_inference.py::test_comparing_fits": "compare_lr_test",
    "inference/test_inference.py::test_natural_scales": "hazard_ratios",
    "inference/test_inference.py::test_tests_by_name": "t_test wald_test",
    "inference/test_inference.py::test_the_bootstrap_agrees_with_the_sandwich": "bootstrap",
    "inference/test_inference.py::test_whole_terms": "wald_test_terms",
    "prediction/test_draws.py::test_each_draw_is_the_closed_form_at_its_parameters": "draw_params",
    "reporting/test_coefficients.py::test_a_baseline_is_the_hazard_at_covariates_of_zero": (
        "baseline_params"
    ),
    "reporting/test_summary.py::test_the_text_holds_what_a_report_needs": "summary",
    "reporting/test_summary.py::test_the_second_summary_holds_numbers_and_takes_additions": (
        "summary2"
    ),
    "surveys/test_references.py::test_estimates_errors_and_degrees_of_freedom": "df_design",
    "test_contract.py::test_counts_and_degrees_of_freedom": "df_model df_resid nobs",
    "test_contract.py::test_every_inherited_member_of_the_results": (
        "bse conf_int load normalized_cov_params pvalues remove_data save tvalues"
    ),
    "truth/test_outputs.py::test_other_names": "cov_params_default derive get_prediction predict",
}

# These repeat what was asked, or refuse.
NO_TRUTH = "cov_kwds cov_type initialize mle_retvals mle_settings model scale t_test_pairwise"

ASKS = [ask for asks in PREDICTIONS.values() for ask in asks]
CHECKS = [check for checks in OTHERS.values() for check in checks]


def faults(case, errors_of=ASKS):
    """Return what is untrue of a case, by the name of the check. Any stray warning is a fault."""
    study = Study(case)
    request = Request(study)
    checks = {"fit": (lambda: study.results,)}
    checks |= {check.__name__: (check, study) for check in CHECKS}
    checks |= {ask.__name__: (predictions.check_values, ask, request) for ask in ASKS}
    checks |= {f"errors of {a.__name__}": (predictions.check_errors, a, request) for a in errors_of}
    found = {}
    for name, (check, *arguments) in checks.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                check(*arguments)
        except UndecidedError:
            continue
        except Exception as error:
            found[name] = f"{type(error).__name__}: {error}"
            if name == "fit":
                break
    return found
