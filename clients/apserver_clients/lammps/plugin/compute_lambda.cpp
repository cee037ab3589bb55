#include "compute_lambda.h"

#include "atom.h"
#include "error.h"
#include "update.h"

#include "pair_apserver.h"

namespace apserver {

ComputeLambda::ComputeLambda(LAMMPS_NS::LAMMPS* lammps, int count, char** words)
    : Compute(lammps, count, words) {
    if (count != 3) error->all(FLERR, "Write it as: compute ID GROUP apserver/lambda");
    peratom_flag = 1;
    size_peratom_cols = 0;
}

PairApserver& ComputeLambda::pair() {
    auto* found = PairApserver::sole_leader(lmp);
    if (!found) {
        error->all(FLERR,
                   "compute apserver/lambda needs exactly one pair_style apserver, or its parts.");
    }
    return *found;
}

void ComputeLambda::init() { pair(); }

void ComputeLambda::compute_peratom() {
    invoked_peratom = update->ntimestep;
    pair().collect_switching(values);
    for (int i = 0; i < atom->nlocal; ++i) {
        if (!(atom->mask[i] & groupbit)) values[i] = 0;
    }
    values.resize(atom->nmax);  // some readers put the values of ghosts there
    vector_atom = values.data();
}

}  // namespace apserver
