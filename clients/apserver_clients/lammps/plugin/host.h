// A program around LAMMPS that evaluates each rank's own atoms, so that no server is asked.
// apserver-lammps is one, with --config on several ranks.
#pragma once

#include <cstdint>

#include "geometry.h"

namespace apserver {

// apserver/server/lammps/host.py has the same layout. Every rank makes each call.
struct Call {
    // From STEP_OF_PARTS on, there is a step of each `Part` but the whole.
    enum Kind : int32_t { STATUS, STEP, SWITCHING, SAVE, LOAD, FORGET, STEP_OF_PARTS };

    Kind kind;
    int32_t count;  // of this rank's atoms
    int32_t is_new_run, has_new_labels, wants_virials;
    int32_t pbc[3];
    const int64_t* ids;
    const int32_t* numbers;
    const double* positions;
    Matrix cell;
    Vector corner;
    const char* path;  // the reference file, or on the first rank that of SAVE or LOAD
    int64_t start;     // of the lineage in that file, in bytes
    int64_t stamp;     // what SAVE puts before it

    // The answer, which holds until the next call. Lines of text end with a newline.
    double energy;
    Matrix virial;
    const double *forces, *energies, *virials, *switching;
    const char *error, *status, *notes, *warnings;
    int64_t own_stamp;  // of the lineage; 0 if the energy needs none
};

using Host = void (*)(Call*);

// Null unless a host has given itself to `apserver_set_host`.
Host host();

}  // namespace apserver
