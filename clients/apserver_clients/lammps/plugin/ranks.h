// Moves rows of numbers between the ranks of one LAMMPS partition and the first of them.
#pragma once

#include <mpi.h>

#include <string>
#include <vector>

namespace apserver {

using Rows = std::vector<double>;

class Ranks {
  public:
    explicit Ranks(MPI_Comm world);

    bool is_first() const { return rank == 0; }

    bool is_alone() const { return size == 1; }
    bool any(bool holds) const;

    // Replaces the first rank's rows by those of all ranks, and remembers how many each gave.
    void gather(Rows& rows, int width);
    // The same, for rows that are not ours. The result holds until the next gather or scatter.
    const double* gather(const double* own, int count, int width);
    // The reverse of the latest gather, with rows of any width.
    void scatter(Rows& rows, int width);
    // Gives every rank the first one's text. The others sleep until then, since MPI would spin on
    // cores that the server may need.
    void share(std::string& text) const;

  private:
    void lay_out(int width);

    MPI_Comm world;
    int rank = 0, size = 1, own_count = 0;
    std::vector<int> counts, lengths, starts;
    Rows buffer;
};

}  // namespace apserver
