"""Results in a notebook, and the posterior in ArviZ."""

import platform
import re
import sys
from dataclasses import replace
from html import escape, unescape

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import locum

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")


def text_of(shown):
    html = shown._repr_html_()
    assert "<script" not in html and "mathjax_ignore" in html
    return " ".join(unescape(re.sub("<[^>]*>", " ", html)).split())


@pytest.mark.parametrize("command", ["calibrate", "optimize", "emulate", "cea"])
def test_a_result_opens_with_its_verdict_and_shows_names_as_text(analysed, awkward, command):
    result = analysed[1][command]
    text = text_of(result)
    assert text.startswith("✓" if result.trusted else "✗")
    assert all(name in text for name in (awkward[2:] if command == "emulate" else awkward[:2]))
    assert all(" ".join(warning.split()) in text for warning in result.summary["warnings"])
    assert result.summary["software"]["Python"] == platform.python_version()
    assert result.summary["software"]["numpy"] == np.__version__


def test_a_decision_is_stated_once(analysed):
    result = analysed[1]["cea"]
    stated = [" ".join(each["sentence"].split()) for each in result.summary["decisions"]]
    assert stated and [text_of(result).count(each) for each in stated] == [1] * len(stated)


def test_a_long_table_is_cut_and_says_so(analysed, numbers_in):
    draws = pd.DataFrame(np.random.default_rng(0).random((50, 99)))
    html = replace(analysed[1]["calibrate"], draws=draws)._repr_html_()
    before, _, table = html.partition("<table")
    assert numbers_in(before)[-2:] == [30, 99] and table.count("<tr>") == 1 + 30


def test_a_study_shows_each_verdict(analysed, tmp_path):
    study, found = analysed
    shown = re.findall(r"([✓✗])[^<]*</td><td[^>]*>([^<]*)", study._repr_html_())
    assert ("✓", found["calibrate"].summary["method"]) in shown
    assert ("✗", found["optimize"].summary["method"]) in shown
    new = locum.Study(lambda inputs: {"y": 1}, {"a": {"low": 0, "high": 1}}, out=tmp_path)
    assert text_of(new) and "<table" not in new._repr_html_()


def test_an_emulator_claims_no_verdict(analysed, awkward):
    emulator = analysed[1]["emulate"].emulator
    assert not re.search("[✓✗]", text_of(emulator))
    assert all(escape(name) in emulator._repr_html_() for name in awkward)


def test_arviz_gets_the_draws_as_one_chain_and_so_gives_no_r_hat(analysed):
    arviz, posterior = pytest.importorskip("arviz"), analysed[1]["calibrate"]
    data = posterior.to_arviz()
    assert dict(data.posterior.sizes) == {"chain": 1, "draw": len(posterior.draws)}
    table = arviz.summary(data, round_to="none")
    assert list(table.index) == list(posterior.draws)
    assert_allclose(table["mean"], posterior.draws.mean())
    assert table.r_hat.isna().all()


def test_an_untrusted_posterior_says_so_in_arviz(analysed):
    pytest.importorskip("arviz")
    posterior = analysed[1]["calibrate"]
    doubted = replace(posterior, summary=posterior.summary | {"trusted": False})
    with pytest.warns(UserWarning, match="NOT TRUSTED"):
        assert not doubted.to_arviz().posterior.attrs["trusted"]
    with pytest.raises(locum.InputError, match='"draw"'):
        replace(posterior, draws=pd.DataFrame({"draw": [1.0, 2.0]})).to_arviz()


def test_without_arviz_the_message_says_how_to_get_it(analysed, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        analysed[1]["calibrate"].to_arviz()
