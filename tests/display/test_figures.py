from tests.helpers import run_python

FRESH = """
import pickle, sys
from pgac_jax.display.figures import new_figure
assert "matplotlib" not in sys.modules
import matplotlib
settings = list(dict.items(matplotlib.rcParams))
figure = pickle.loads(pickle.dumps(new_figure(size=(2, 1))[0]))
assert list(dict.items(matplotlib.rcParams)) == settings and "matplotlib.pyplot" not in sys.modules
import io, PIL.Image
print(PIL.Image.open(io.BytesIO(figure._repr_png_()), formats=["PNG"]).size)
"""


def test_a_figure_gives_a_notebook_its_picture_without_pyplot():
    assert run_python(FRESH).stdout.strip() == "(200, 100)"
