// The cell that the atoms are in.
#include "atom.h"
#include "comm.h"
#include "domain.h"

#include "pair_apserver.h"

namespace apserver {

Frame PairApserver::empty_box() {
    Frame box;
    box.cell = {{{domain->xprd, 0, 0}, {0, domain->yprd, 0}, {0, 0, domain->zprd}}};
    if (domain->triclinic) {
        box.cell[1][0] = domain->xy;
        box.cell[2] = {domain->xz, domain->yz, domain->zprd};
    }
    box.corner = {domain->boxlo[0], domain->boxlo[1], domain->boxlo[2]};
    // In two dimensions z counts as periodic, but has no images.
    box.pbc = {domain->xperiodic != 0, domain->yperiodic != 0,
               domain->zperiodic != 0 && domain->dimension == 3};
    if (has_strained_ghosts) fit_cell_to_ghosts(box);
    return box;
}

// To take derivatives by strain, LAMMPS deforms atoms and ghosts, and leaves the box as it is. So
// the change D of the cell comes by least squares from ghost - owner = n (cell + D), with whole n.
void PairApserver::fit_cell_to_ghosts(Frame& box) {
    constexpr double ROUNDING = 1e-11;  // Å
    constexpr double RIDGE = 1e-9;      // keeps a vector along which there are no ghosts
    const auto position = [this](int i) {
        return Vector{atom->x[i][0], atom->x[i][1], atom->x[i][2]};
    };
    owners.resize(atom->nlocal + atom->nghost);
    for (int i = 0; i < atom->nlocal; ++i) owners[i] = position(i);
    comm->forward_comm(this);

    const Basis basis(box.cell, box.pbc);
    std::array<Matrix, 2> own{}, sums{};  // the normal matrix and the misfit
    for (size_t i = atom->nlocal; i < owners.size(); ++i) {
        const Vector span = position(i) - owners[i];
        const Vector images = basis.images(span), rest = basis.shortest(span);
        for (int k = 0; k < 3; ++k) {
            own[0][k] = own[0][k] + images[k] * images;
            own[1][k] = own[1][k] + images[k] * rest;
        }
    }
    MPI_Allreduce(own.data(), sums.data(), sizeof own / sizeof(double), MPI_DOUBLE, MPI_SUM, world);
    auto& [normal, misfit] = sums;
    for (int k = 0; k < 3; ++k) normal[k][k] += RIDGE;
    const Matrix weights = inverse(normal);
    for (int k = 0; k < 3; ++k) {
        const Vector change = weights[k] * misfit;
        if (length(change) > ROUNDING) box.cell[k] = box.cell[k] + change;
    }
}

int PairApserver::pack_forward_comm(int count, int* atoms, double* buffer, int, int*) {
    for (int k = 0; k < count; ++k) std::copy_n(owners[atoms[k]].data(), 3, buffer + 3 * k);
    return 3 * count;
}

void PairApserver::unpack_forward_comm(int count, int first, double* buffer) {
    for (int k = 0; k < count; ++k) std::copy_n(buffer + 3 * k, 3, owners[first + k].data());
}

}  // namespace apserver
