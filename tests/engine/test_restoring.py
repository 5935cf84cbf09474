import pytest

from streamseg import Segmenter
from streamseg.engine.restoring import open_engine
from streamseg.settings import Settings
from streamseg.storage.store import Store


@pytest.mark.parametrize(("category", "warned"), [("shoes", False), ("boots", True)])
def test_only_a_different_catalogue_is_warned_of(tmp_path, caplog, category, warned):
    catalogue = tmp_path / "items.csv"
    catalogue.write_text("item,category\nx,shoes\ny,a|b\n")
    Segmenter(items=catalogue).save(tmp_path / "state")
    catalogue.write_text(f"item,category\nx,{category}\ny,a|b\n")
    engine = open_engine(Store(tmp_path / "state"), Settings(items=catalogue))
    assert engine.catalogue.categories[0].as_py() == [category]
    assert ("not the catalogue" in caplog.text) == warned
