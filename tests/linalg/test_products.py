import numpy as np

from panelformula.linalg import products


def test_products_in_pieces_are_the_whole_products():
    rng = np.random.default_rng(0)
    x, w, mix = rng.normal(size=(4, 40_001)), rng.random(40_001), rng.normal(size=(3, 4))
    np.testing.assert_allclose(products.inner(x, w), x @ w)
    np.testing.assert_allclose(products.gram(x, w), (x * w) @ x.T)
    np.testing.assert_allclose(products.gram_diagonal(x, w), x**2 @ w)
    np.testing.assert_allclose(products.linear_combination(mix[0], x), mix[0] @ x)
    np.testing.assert_allclose(products.combine_in_place(mix, x.copy()), mix @ x)


def test_a_square_in_blocks_is_the_whole_products_lower_triangle():
    x = np.random.default_rng(0).normal(size=(75, 700))
    np.testing.assert_allclose(np.tril(products.lower_square(x)), np.tril(x @ x.T), atol=1e-10)
