"""What a notebook shows: tables and plots."""

from html.parser import HTMLParser

import numpy as np
import pytest

import qiray
import qiray.plot
from qiray._display import html_table

HOSTILE = ["<script>alert(1)</script>", "\"><img src=x onerror='alert(1)'>", "$\\bad{$ \u202e\x1b", "x" * 500]


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.text = set(), []
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text.append(data)


@pytest.fixture(scope="module")
def store():
    values, store = np.random.default_rng(0).random((12, 4)), qiray.Store()
    store.set_rows(
        [f"{key}{i}" for key in HOSTILE for i in range(3)], values, values @ [1, 2, 3, 4], cols=HOSTILE
    )
    return store


def test_keys_are_shown_as_text(store):
    model = qiray.low_rank(store, 2)
    for shown in store, qiray.ridge(store), model, model.similar_columns(HOSTILE):
        page = Page(shown._repr_html_())
        assert page.tags <= {"div", "p", "strong", "table", "thead", "tbody", "tr", "th", "td", "bdi"}
        assert all(text.isprintable() and len(text) <= 80 for text in page.text)
    assert HOSTILE[0] in Page(qiray.ridge(store)._repr_html_()).text


def test_a_long_table_is_cut():
    assert Page(html_table(["n"], ([n] for n in range(10**9)), 10**9)).text[-2:] == [
        "19",
        "and 999,999,980 more",
    ]


def test_the_plots_show_the_models_numbers(store):
    fit, model = qiray.ridge(store, [10, 0.1, 1]), qiray.low_rank(store, 3)
    figure = qiray.plot.ridge_path(fit)
    errors = dict(zip(fit.path.alphas, fit.path.errors, strict=True))
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[alpha, errors[alpha]] for alpha in (0.1, 1, 10)]
    assert figure._repr_png_().startswith(b"\x89PNG")
    values, shares = (axes.lines[0].get_ydata() for axes in qiray.plot.spectrum(model).axes)
    np.testing.assert_allclose(
        [values, shares], [model.singular_values, 100 * model.explained_variance_ratio.cumsum()]
    )
    with pytest.raises(qiray.InputError, match="no path"):
        qiray.plot.ridge_path(qiray.ridge(store))
