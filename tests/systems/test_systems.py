"""The double pendulum and the flame front, against their own equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import skda


def test_the_double_pendulum_keeps_its_energy():
    truth = skda.systems.double_pendulum(gravity=5.0).simulate(0.25 * np.arange(12), 0)["truth"]
    upper, u, lower, v = truth.values.T
    motion = u**2 + v**2 / 2 + u * v * np.cos(upper - lower)
    energy = motion - 5 * (2 * np.cos(upper) + np.cos(lower))
    assert motion.max() > 10
    assert_allclose(energy, energy[0], atol=1e-4)


def test_the_double_pendulum_has_its_slow_normal_mode():
    start = skda.Gaussian([1e-4, 0, 2**0.5 * 1e-4, 0])
    times = np.array([0.5, 1.0, 2.0])
    truth = skda.systems.double_pendulum(initial=start).simulate(times)["truth"]
    assert_allclose(truth[:, 0], 1e-4 * np.cos((9.8 * (2 - 2**0.5)) ** 0.5 * times), rtol=1e-5)


def test_the_flame_front_follows_a_stiff_solver():
    model = skda.systems.kuramoto_sivashinsky(48, length=22, viscosity=0.9)
    start, k = model.initial.mean.values, 2 * np.pi * np.fft.rfftfreq(48, 22 / 48)

    def derivative(u, order):
        return np.fft.irfft((1j * k) ** order * np.fft.rfft(u))

    def drift(t, u):
        return -u * derivative(u, 1) - derivative(u, 2) - 0.9 * derivative(u, 4)

    exact = solve_ivp(drift, (0, 5), start, "Radau", rtol=1e-6).y[:, -1]
    found = model.set_params(initial__std=0).simulate([5.0])["truth"][0]
    assert abs(exact - start).max() > 0.5
    assert_allclose(found, exact, atol=0.02)
    with pytest.raises(ValueError, match="cannot resolve"):
        skda.systems.kuramoto_sivashinsky(64)
