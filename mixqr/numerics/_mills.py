"""The constants behind Mills' ratio and its relatives, `Jk(a) = int_0^inf t^k exp(-a t - t^2 / 2) dt`.

They are a rational fit to J2 / J1, good to 3e-15 for a >= 0, from the highest power down; the denominator's
leading coefficient is 1. By parts, J0 = J2 + a J1 and J1 + a J0 = 1, which gives all three.
"""

NUMERATOR = (
    2.0, 56.45088068244647, 809.2744378828351, 7557.340872619065, 50150.56202137217,
    244296.18102699993, 874280.5536995974, 2229150.4234541287, 3719664.813419274, 3177034.88943766,
)  # fmt: skip
DENOMINATOR = (
    28.225440341219045, 407.6372189438667, 3863.3467568403307, 26277.192717194765, 133145.39356181436,
    507618.59041686635, 1438720.5484800187, 2912784.4000978633, 3835954.6927858754, 2534907.0874143527,
)  # fmt: skip
