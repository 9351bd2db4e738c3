"""The path diagram: its geometry, what it says about each path, and its options."""

import io
from itertools import combinations

import numpy as np
import pandas as pd
import pptx
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import bayes_psem as bp
from bayes_psem.figures import canvas, paths
from bayes_psem.figures.diagram.arrange import arrange
from bayes_psem.figures.diagram.draw import draw
from bayes_psem.figures.diagram.options import Style
from bayes_psem.figures.diagram.output import as_slide
from bayes_psem.figures.diagram.parts import Box, Link, Panel
from bayes_psem.figures.diagram.sheet import on_sheet
from bayes_psem.graph.causal import CausalGraph

WORDS = ("pH", "cover", "soil_moisture", "Species richness of the understorey", "N")
MINUS = "\u2212"


def random_panel(seed, count, density=1.5):
    rng = np.random.default_rng(seed)
    shapes = rng.choice(["box", "oval", "hexagon"], count, p=[0.8, 0.15, 0.05])
    boxes = [
        Box(f"v{k}", f"{rng.choice(WORDS)} {k}", "R² = 0.50" * (k % 2), str(shape))
        for k, shape in enumerate(shapes)
    ]
    pairs = list(combinations([box.name for box in boxes], 2))
    links = []
    for kind, number in (("arrow", int(density * count)), ("tie", 1 + count // 5)):
        for k in rng.permutation(len(pairs))[:number]:
            value = rng.uniform(-1, 1)
            links.append(Link(*pairs[k], kind, f"{value:+.2f}", abs(value), int(np.sign(value))))
    return Panel(tuple(boxes), tuple(links))


def assert_clean(scene):
    labels = [label for label in scene.labels if label]
    assert len(labels) == sum(bool(link.label) for link in scene.panel.links)
    for first, second in combinations([*scene.outlines.values(), *labels], 2):
        assert not first.meets(second)
    for link, route, own in zip(scene.panel.links, scene.routes, scene.labels, strict=True):
        assert np.linalg.norm(np.diff(route, axis=0), axis=1).max() < 0.021
        assert scene.outlines[link.a].holds(route[0], 0.04)
        assert scene.outlines[link.b].holds(route[-1], 0.04)
        for outline in [*scene.outlines.values(), *labels]:
            assert outline is own or not outline.holds(route).any()
        assert own is None or own.holds(route, 0.08).any()


def assert_clean_as_drawn(figure):
    """Judge by matplotlib's own extents, and not by the layout's measurements."""
    FigureCanvasAgg(figure).draw()
    texts = [text.get_window_extent().padded(-1) for axes in figure.axes for text in axes.texts]
    for first, second in combinations(texts, 2):
        assert not first.overlaps(second)
    for extent in texts:
        assert figure.bbox.contains(*extent.min) and figure.bbox.contains(*extent.max)
    for axes in figure.axes:
        for line in axes.lines:
            points = axes.transData.transform(line.get_xydata())
            assert not any(extent.count_contains(points) for extent in texts)
        for patch in axes.patches:
            edge = patch.get_transform().transform_path(patch.get_path())
            assert not any(edge.intersects_bbox(extent, filled=False) for extent in texts)


def words(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


def links_of(result, **options):
    panels, _ = paths.describe_result(result._fitted, Style(**options))
    return {(link.a, link.b): link for link in panels[0].links}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    x, z, noise, shared, e1, e2, e3 = rng.normal(size=(7, 240))
    frame = pd.DataFrame({"x": x, "z": z, "noise": noise, "dose": rng.uniform(0.2, 6, 240)})
    frame["two"], frame["three"] = ["clay", "sand"] * 120, ["a", "b", "c"] * 80
    frame["m"] = 0.8 * x + shared + e1
    frame["w"] = -0.8 * x + 2.0 * (frame["two"] == "sand") + shared + e2
    frame["y"] = frame["m"] + x * z + 8 * frame["dose"] / (1 + frame["dose"]) + e3
    return frame


@pytest.fixture(scope="module")
def fit(data):
    return bp.Model("m ~ x + noise; w ~ x; y ~ m; m ~~ w", data).fit()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(14))
def test_nothing_overlaps_in_random_graphs(seed):
    scenes = arrange([random_panel(seed, 2 + seed)], {})
    assert_clean(scenes[0])
    if seed % 4 == 1:
        assert_clean_as_drawn(draw(on_sheet(scenes, ["A key."])))


@pytest.mark.parametrize("seed", range(4))
def test_arrows_avoid_boxes_that_were_moved(seed):
    panel, rng = random_panel(seed, 8), np.random.default_rng(seed)
    positions = {
        f"v{k}": (2.5 * j, rng.uniform(0, 2)) for j, k in enumerate(rng.permutation(8)[:3])
    }
    (scene,) = arrange([panel], positions)
    assert_clean(scene)
    assert all(tuple(scene.outlines[name].centre) == at for name, at in positions.items())


def test_an_arrow_finds_its_way_round_a_wall():
    positions = {"a": (0, 0), "b": (3, 0)} | {f"w{k}": (1.5, 0.48 * (k - 3)) for k in range(7)}
    panel = Panel(tuple(Box(name, name) for name in positions), (Link("a", "b", label="+0.10"),))
    assert_clean(arrange([panel], positions)[0])


def test_a_tree_has_straight_arrows_that_do_not_cross():
    graph = bp.Graph("; ".join(f"v{k} ~ v{(k - 1) // 2}" for k in range(1, 12)))
    (scene,) = arrange(paths.describe_graph(CausalGraph(graph.text))[0], {})
    for route in scene.routes:
        assert np.allclose(np.diff(route, 2, axis=0), 0, atol=1e-6)
    for first, second in combinations(scene.routes, 2):
        assert np.linalg.norm(first[:, None] - second, axis=2).min() > 0.02


def test_one_model_gives_one_file(fit):
    assert canvas.render(fit.plot(), "svg") == canvas.render(fit.plot(), "svg")


def test_links_carry_the_tables_numbers(fit):
    links, coefs = links_of(fit), fit.coefs()["std_estimate"]
    assert links["x", "m"].label == f"+{coefs['m ~ x']:.2f}"
    assert links["x", "w"].label == f"{MINUS}{-coefs['w ~ x']:.2f}"
    assert (links["x", "m"].sign, links["x", "w"].sign) == (1, -1)
    assert links["x", "m"].width > links["noise", "m"].width
    assert [pair for pair, link in links.items() if link.uncertain] == [("noise", "m")]
    assert links["m", "w"].kind == "tie"
    assert links["m", "w"].label == f"{fit.dependence()['estimate'][0]:+.2f}"
    raw = links_of(fit, standardize="none")["m", "y"]
    assert (raw.label, raw.strength) == (f"{fit.coefs()['estimate']['y ~ m']:+.3g}", None)
    figure = fit.plot()
    assert f"R² = {fit.r2()['r2']['y']:.2f}" in words(figure)
    assert_clean_as_drawn(figure)


def test_several_coefficients_are_not_shown_as_one_number(data):
    text = """
        m ~ poly(x, 2) + three + I(z**2); m[sigma] ~ noise
        w ~ two + x*z
        y ~ nl(a * dose / (b + dose), a=5, b=1) + m
    """
    fit = bp.Model(text, data).fit()
    links = links_of(fit, labels={"z": "Zinc"})
    assert (links["x", "m"].label, links["x", "m"].uncertain) == ("curve", False)
    assert (links["three", "m"].label, links["three", "m"].uncertain) == ("factor", True)
    assert links["z", "m"].label.endswith("\nI(z**2)")
    assert links["noise", "m"].label == "on sigma"
    assert links["x", "w"].label == "\u00d7 Zinc"
    contrast = fit.coefs()["estimate"]["w ~ two[sand]"]
    assert links["two", "w"].label == f"\u0394 {contrast:+.3g}\n(sand)"
    assert (links["dose", "y"].label, links["dose", "y"].uncertain) == ("curve \u2191", False)
    assert ("x", "m") in links_of(fit, hide=5)
    assert_clean_as_drawn(fit.plot())


@pytest.mark.parametrize("hide", [0.2, "uncertain"])
def test_hidden_paths_are_counted_in_the_key(fit, hide):
    assert links_of(fit).keys() - links_of(fit, hide=hide).keys() == {("noise", "m")}
    assert "Not shown: 1 path" in words(fit.plot(hide=hide))


def test_labels_with_no_room_are_reported(fit):
    packed = {name: (0.9 * k, 0) for k, name in enumerate(["noise", "x", "m", "y", "w"])}
    with pytest.warns(bp.PsemWarning, match="too little room"):
        fit.plot(positions=packed)


def test_shading_tints_districts(fit):
    (panel,), _ = paths.describe_result(fit._fitted, Style(shade=True))
    assert {box.name for box in panel.boxes if box.tint is not None} == {"m", "w"}


def test_groups_share_positions_even_if_their_arrows_oppose(data):
    texts = {"clay": "m ~ x; y ~ m", "sand": "y ~ x; m ~ y"}
    fit = bp.Model(texts, data, group="two").fit()
    panels, _ = paths.describe_result(fit._fitted)
    assert [panel.title for panel in panels] == ["two: clay", "two: sand"]
    slope = fit.coefs()["std_estimate"]["sand", "m ~ y"]
    assert {(k.a, k.b): k.label for k in panels[1].links}["y", "m"] == f"{slope:+.2f}"
    clay, sand = arrange(panels, {})
    assert all((clay.outlines[n].centre == sand.outlines[n].centre).all() for n in "xmy")
    assert_clean(clay)
    assert_clean(sand)
    assert_clean_as_drawn(fit.plot())


def test_unmeasured_variables_have_their_own_shapes(data):
    graph = bp.Graph("a ~ L; b ~ L; S ~ c + d; c ~ 1; d ~ 1; L: latent; S: selection")
    shapes = {
        box.name: box.shape for box in paths.describe_graph(CausalGraph(graph.text))[0][0].boxes
    }
    assert (shapes["L"], shapes["S"], shapes["a"]) == ("oval", "hexagon", "box")
    kinds = {
        link.kind for link in paths.describe_graph(CausalGraph(graph.text).to_mag())[0][0].links
    }
    assert kinds == {"tie", "line"}
    assert_clean_as_drawn(graph.plot())
    assert_clean_as_drawn(graph.to_mag().plot())
    assert_clean_as_drawn(bp.Graph("a ~ 1").plot())
    links = links_of(bp.Model("m ~ x + L; w ~ L; L: latent", data).fit())
    assert links["L", "m"].faint and links["m", "w"].label


@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
@pytest.mark.parametrize("method", ["ifm", "map"])
def test_the_key_names_unusual_methods(data, method):
    fit = bp.Model("m ~ x; w ~ x; m ~~ w: frank", data).fit(method)
    assert method.upper() in words(fit.plot())
    assert links_of(fit)["m", "w"].label.startswith("frank")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"nois": "N"}}, "labels: no variable 'nois'. Did you mean 'noise'"),
        ({"labels": ["x"]}, "labels must be a dictionary"),
        ({"labels": {"x": None}}, "'x' must be text"),
        ({"positions": {"q": (0, 0)}}, "positions: no variable 'q'"),
        ({"positions": {"x": (0, np.nan)}}, "that of 'x' must be"),
        ({"positions": {"x": "12"}}, "that of 'x' must be"),
        ({"positions": {"x": (900, 0)}}, "in inches"),
        ({"positions": {"x": (0, 0), "m": (0.1, 0)}}, "'x' and 'm' would touch"),
        ({"hide": "weak"}, "hide must be .* not 'weak'"),
        ({"hide": -1}, "hide must be"),
        ({"shade": "no"}, "shade must be"),
    ],
)
def test_bad_options_are_named(fit, options, message):
    with pytest.raises(bp.SpecError, match=message):
        fit.plot(**options)


@pytest.mark.parametrize("kind", canvas.FORMATS)
def test_awkward_names_stay_text(data, tmp_path, kind):
    names = {"x": "$a_{ and $b^", "m": "<b>größe</b>", "y": "δ15N_" + "x" * 40}
    text = "`{m}` ~ `{x}`; `{y}` ~ `{m}`".format(**names)
    figure = bp.Model(text, data.rename(columns=names)).fit().plot(tmp_path / f"paths.{kind}")
    assert r"\$a_{ and \$b^" in words(figure)
    assert b"<b>" not in (tmp_path / f"paths.{kind}").read_bytes() or kind != "svg"
    assert_clean_as_drawn(figure)


@pytest.mark.parametrize("width", ["single", 120, "double"])
def test_a_diagram_has_its_width_and_stays_legible(data, width):
    fit = bp.Model("z ~ noise + dose; m ~ x + z + two; w ~ x + m; y ~ m + w + dose", data).fit()
    figure = fit.plot(width=width, labels={"y": "Species richness", "m": "Soil moisture"})
    assert figure.get_figwidth() * 25.4 == pytest.approx(
        {"single": 85, "double": 175}.get(width, width)
    )
    assert min(text.get_fontsize() for axes in figure.axes for text in axes.texts) >= 6
    assert_clean_as_drawn(figure)


def test_lettering_that_must_shrink_is_reported(fit):
    spread = {name: (2 * k, k % 2) for k, name in enumerate(["noise", "x", "m", "w", "y"])}
    with pytest.warns(bp.PsemWarning, match="smallest letters"):
        assert_clean_as_drawn(fit.plot(positions=spread, width="single"))
    with pytest.raises(bp.SpecError, match="millimetres"):
        fit.plot(width=3.5)


def test_faded_and_hidden_paths_are_named_in_the_key(fit):
    links = links_of(fit, fade="uncertain", hide="~~")
    assert ("m", "w") not in links
    assert [(pair, k.label) for pair, k in links.items() if k.faded] == [(("noise", "m"), "")]
    key = words(fit.plot(fade="uncertain", hide=["~~", 0.001]))
    assert "Faded: 1 path with adjusted p > 0.05." in key
    assert "Not shown: 1 correlated error (~~)." in key


def test_no_layer_leaves_an_empty_stretch():
    middle = [f"m{k}" for k in range(5)]
    text = [f"{m} ~ a + b" for m in middle] + [f"{a} ~~ {b}" for a, b in combinations(middle, 2)]
    graph = CausalGraph("; ".join([*text, f"y ~ a + b + far + {' + '.join(middle)}"]))
    (scene,) = arrange(paths.describe_graph(graph)[0], {})
    heights = {name: outline.centre[1] for name, outline in scene.outlines.items()}
    assert min(heights[m] for m in middle) <= heights["far"] <= max(heights[m] for m in middle)
    assert (
        np.diff(sorted(heights.values())).max()
        < 1.01 * np.diff(sorted(heights[m] for m in middle)).min()
    )


@pytest.mark.parametrize("seed", range(3))
def test_each_connector_of_a_slide_ends_on_the_sites_that_it_is_glued_to(seed):
    panel = random_panel(seed, 7)
    panel = Panel(panel.boxes, (*panel.links, Link("v0", "v0", label="lag 1", delay=1)))
    deck = pptx.Presentation(io.BytesIO(as_slide(on_sheet(arrange([panel], {}), ["A key."]))))
    shapes = {shape.shape_id: shape for shape in deck.slides[0].shapes}
    lines = [shape for shape in shapes.values() if shape.element.tag.endswith("cxnSp")]
    assert len(lines) == len(panel.links)
    for line in lines:
        frame = line.element.spPr.xfrm
        run = complex(line.width * (1 - 2 * frame.flipH), line.height * (1 - 2 * frame.flipV))
        run *= np.exp(1j * np.radians(frame.rot))
        centre = complex(line.left + line.width / 2, line.top + line.height / 2)
        for tag, sign, name in zip(
            ("stCxn", "endCxn"), (-1, 1), line.name.split()[::2], strict=True
        ):
            (glue,) = line.element.xpath(f".//a:{tag}")
            box, k = shapes[int(glue.get("id"))], int(glue.get("idx"))
            w, h, form = box.width / 2, box.height / 2, box.element.prst.xml_value
            sites = {
                "rect": [-1j * h, -w, 1j * h, w],
                "ellipse": [-1j * h, None, -w, None, 1j * h, None, w],
                "hexagon": [w, w - h / 2 + 1j * h, None, -w, h / 2 - w - 1j * h],
            }
            site = complex(box.left + w, box.top + h) + sites[form][k]
            assert box.name == name and abs(centre + sign * run / 2 - site) < 30_000
