import numpy as np
import pytest

from controllers.estimation.correction import LARGEST_COMPILED, Correction


@pytest.mark.parametrize("size", [1, 6, LARGEST_COMPILED + 1])
def test_any_number_of_measurements_gives_the_textbooks_update_in_any_units(size):
    draw, correction, answers = np.random.default_rng(size), Correction(size), []
    units = 10.0 ** draw.uniform(-6, 6, size)
    for count in (3, 1, 9, 3):
        root, H = draw.normal(size=(size, size)), draw.normal(size=(count, size))
        P, R, innovation = root @ root.T, draw.uniform(0.1, 2, count), draw.normal(size=count)
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(R))
        found = correction(P * units * units[:, None], H / units, list(innovation), list(R))
        answers.append((found, P - K @ H @ P, K @ innovation))
    for (found_P, found_change), P, change in answers:  # no call has overwritten an earlier one's
        np.testing.assert_allclose(found_P / units / units[:, None], P, atol=1e-9)
        np.testing.assert_allclose(found_change / units, change, atol=1e-9)


@pytest.mark.parametrize("size", [6, LARGEST_COMPILED + 1])
def test_a_nearly_exact_measurement_leaves_its_own_variance(size):
    P, _ = Correction(size)(1e6 * (np.eye(size) + 0.3), np.eye(2, size), [0, 0], [1e-12, 1e-12])
    np.testing.assert_allclose(P.diagonal()[:2], 1e-12, rtol=1e-3)
