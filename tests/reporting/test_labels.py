import pytest
from markdown_it import MarkdownIt
from scenes.farms import field, labelled, panel, regress

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.mark.parametrize("label", ["[north](page.html)", "![north](map.png)"])
def test_a_label_stays_text_in_a_markdown_table(label):
    farms, gauges = panel()

    def rendered(zone):
        result = regress("crop ~ rain:zone", labelled(farms, "zone", [zone, "south"]), field(gauges))
        return MarkdownIt().enable("table").render(bm.to_markdown(result))

    assert "north" in rendered("north")

    assert label in rendered(label)
