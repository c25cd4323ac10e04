"""Arrays that carry their first and second derivative in one coupling."""

import operator

import numpy as np
from scipy.special import ive


class Jet:
    __array_ufunc__ = None  # so that `array * jet` comes here

    def __init__(self, value, first=0.0, second=0.0):
        self.value, self.first, self.second = np.broadcast_arrays(value, first, second)

    @staticmethod
    def of(x):
        return x if isinstance(x, Jet) else Jet(x)

    @property
    def parts(self):
        return self.value, self.first, self.second

    def linear(self, function):
        return Jet(*map(function, self.parts))

    def bilinear(self, product, other):
        (a, a1, a2), (b, b1, b2) = self.parts, Jet.of(other).parts
        second = product(a2, b) + 2 * product(a1, b1) + product(a, b2)
        return Jet(product(a, b), product(a1, b) + product(a, b1), second)

    def chain(self, value, slope, curvature):
        """f(self), from f and its two derivatives at `self.value`."""
        return Jet(value, slope * self.first, slope * self.second + curvature * self.first**2)

    def extended(self):
        """In extended precision, where the platform has it."""
        return self.linear(lambda part: part.astype(np.longdouble))

    def sum(self, axis=None):
        return self.linear(lambda part: part.sum(axis))

    def mean(self, axis=None):
        return self.linear(lambda part: part.mean(axis))

    def __getitem__(self, index):
        return self.linear(lambda part: part[index])

    def __add__(self, other):
        return Jet(*map(operator.add, self.parts, Jet.of(other).parts))

    def __mul__(self, other):
        if isinstance(other, Jet):
            return self.bilinear(operator.mul, other)
        return self.linear(lambda part: part * other)

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other):
        return self.bilinear(operator.matmul, other)

    def __neg__(self):
        return self * -1

    def __abs__(self):
        return self * np.where(self.value < 0, -1, 1)

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        b, b1, b2 = Jet.of(other).parts
        value = self.value / b
        first = (self.first - value * b1) / b
        return Jet(value, first, (self.second - 2 * first * b1 - value * b2) / b)

    def __rtruediv__(self, other):
        return Jet(other) / self


def square(x):
    return x * x


def exp(x):
    return x.chain(*[np.exp(x.value)] * 3)


def log(x):
    first = x.first / x.value
    return Jet(np.log(x.value), first, x.second / x.value - first**2)


def sqrt(x):
    root = np.sqrt(x.value)
    return x.chain(root, 0.5 / root, -0.25 / root**3)


def cos(x):
    return x.chain(np.cos(x.value), -np.sin(x.value), -np.cos(x.value))


def sinh(x):
    return x.chain(np.sinh(x.value), np.cosh(x.value), np.sinh(x.value))


def cosh(x):
    return x.chain(np.cosh(x.value), np.sinh(x.value), np.cosh(x.value))


def tanh(x):
    value, slope = np.tanh(x.value), np.cosh(np.minimum(abs(x.value), 300)) ** -2
    return x.chain(value, slope, -2 * value * slope)


def arcsinh(x):
    slope = (1 + x.value**2) ** -0.5
    return x.chain(np.arcsinh(x.value), slope, -x.value * slope**3)


def arctan(x):
    slope = 1 / (1 + x.value**2)
    return x.chain(np.arctan(x.value), slope, -2 * x.value * slope**2)


def log_sum_exp(terms):
    """ln sum exp of a list of scalars."""
    largest = max(terms, key=lambda term: term.value)
    return largest + log(sum(exp(term - largest) for term in terms))


def bessel(orders, x):
    """I_n(x) exp(-|x.value|) for whole n. The scale is a constant, and has no derivative."""
    below2, below, at, above, above2 = (ive(abs(orders + k), x.value) for k in range(-2, 3))
    return x.chain(at, (below + above) / 2, (below2 + 2 * at + above2) / 4)
