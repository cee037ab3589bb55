"""What one look comes to, for the log, the status and the run record."""

import msgspec


class Figures(msgspec.Struct):
    request: int
    bulk_force_error: float  # eV/Å, rms
    largest_force_error: float
    mean_gap: float  # eV
    largest_gap: float
    stress_error: float  # GPa
    excess: float  # the worst error, as a share of its tolerance

    def __str__(self) -> str:
        return (
            f"audit at request {self.request}: forces off by {1e3 * self.bulk_force_error:.1f} "
            f"meV/Å in the bulk and by up to {1e3 * self.largest_force_error:.0f}, gaps of up to "
            f"{1e3 * self.largest_gap:.0f} meV, stress off by {self.stress_error:.2f} GPa; the "
            f"worst is {self.excess:.0%} of its tolerance"
        )
