"""The choice of sampler, its keywords, and Ctrl-C."""

import signal
import subprocess
import sys
import threading
from importlib.util import find_spec

import pytensor
import pytest
from bayes_support import sample
from support import oracle_data

import bayes_psem as bp
from bayes_psem.bayes.samplers import jobs, nuts, settings

pytestmark = [
    pytest.mark.bayes,
    pytest.mark.filterwarnings("ignore:.*(effective draws|chains disagree)"),
]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nuts_sampler": "stan"}, "'nutpie', 'pymc', 'numpyro', 'blackjax'"),
        ({"target_acept": 0.9}, "Did you mean 'target_accept'.*'max_energy_error'"),
        ({"seed": 1}, "Did you mean 'random_seed'"),
        ({"num_draws": 5}, "takes no 'num_draws'"),
        ({"init": "advi"}, "takes no 'init' with nuts_sampler='nutpie'"),
        ({"nuts_sampler": "pymc", "maxdepth": 5}, "Did you mean 'max_treedepth'.*'init'"),
        ({"nuts_sampler": "pymc", "model": None}, "takes no 'model'"),
        ({"max_treedepth": 0}, "max_treedepth must be a whole number"),
        ({"max_energy_error": "large"}, "does not accept max_energy_error='large'"),
    ],
)
def test_bad_options_are_refused_before_compiling(monkeypatch, options, message):
    monkeypatch.setattr(jobs, "Job", None)
    with pytest.raises(bp.SpecError, match=message):
        bp.Model("a ~ x", oracle_data()).sample(**options)


def test_a_sampler_that_is_not_installed_is_named(monkeypatch):
    monkeypatch.setattr(settings, "find_spec", lambda name: name in ("nutpie", "pymc") or None)
    with pytest.raises(bp.SpecError, match="pip install numpyro.*'nutpie', 'pymc'\\.$"):
        bp.Model("a ~ x", oracle_data()).sample(nuts_sampler="numpyro")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_nutpies_own_keywords_pass():
    options = {"low_rank_modified_mass_matrix": True, "mass_matrix_eigval_cutoff": 3.0}
    posterior = sample(bp.Model("a ~ x", oracle_data()), **options, max_treedepth=5)
    assert posterior.diagnostics()["fallback"].tolist() == [""]


# JAX runs in a process of its own, because one in which it has run cannot safely be forked.
JAX = """
import sys, warnings, pandas as pd, bayes_psem as bp
warnings.simplefilter("ignore")
text = "fan ~ x; hurdle ~ z; hurdle: gamma; fan ~~ hurdle; placed ~ x + spatial(east, north)"
model = bp.Model(text, pd.read_csv(sys.stdin).query("hurdle > 0")[:30])
options = dict(draws=400, tune=300, chains=1, random_seed=1, progressbar=False, max_treedepth=8)
ours, theirs = model.sample(**options), model.sample(**options, nuts_sampler=sys.argv[1])
report = theirs.diagnostics()
assert not report["fallback"].any() and "wrong" not in report["problem"].sum(), report["note"].sum()
a, b = ours.coefs(), theirs.coefs()
assert ((a.estimate - b.estimate).abs() < 0.4 * a.sd).all()
"""


@pytest.mark.parametrize("name", ["numpyro", "blackjax"])
def test_a_jax_sampler_agrees_with_ours(name):
    if find_spec(name) is None:
        pytest.skip(f"{name} is not installed")
    command, rows = [sys.executable, "-c", JAX, name], oracle_data("structure").to_csv()
    done = subprocess.run(command, input=rows, capture_output=True, text=True)
    if "argument 'progress_bar'" in done.stderr:
        pytest.skip("this PyMC cannot drive this blackjax")
    assert done.returncode == 0, done.stderr[-2000:]


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.fixture
def keyboard():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
@pytest.mark.usefixtures("keyboard")
def test_ctrl_c_stops_the_chains_and_leaves_the_model_usable(monkeypatch):
    model, runs, real = bp.Model("a ~ x", oracle_data()), [], nuts.Run.result

    def interrupted(run, timeout):
        if not runs:
            runs.append(run)
            press_ctrl_c()
        return real(run, timeout)

    monkeypatch.setattr(nuts.Run, "result", interrupted)
    with pytest.raises(KeyboardInterrupt), pytest.warns(bp.PsemWarning, match="0 of 1 districts"):
        sample(model, tune=10**9)
    stopped = runs[0].drawn
    assert sample(model).diagnostics()["ok"].all() and runs[0].drawn == stopped


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
@pytest.mark.usefixtures("keyboard")
def test_ctrl_c_stops_every_chain_of_pymcs_sampler():
    chains = []

    def callback(trace, draw):
        chains.append(draw.chain)
        press_ctrl_c()

    with (
        pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""),
        pytest.raises(KeyboardInterrupt),
        pytest.warns(bp.PsemWarning, match="0 of 1 districts"),
    ):
        sample(bp.Model("a ~ x", oracle_data()), nuts_sampler="pymc", cores=1, callback=callback)
    assert set(chains) == {0}
