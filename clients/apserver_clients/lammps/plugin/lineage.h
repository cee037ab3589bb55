// The reference structure of a simulation, and where in it each atom comes from.
// This is all that the energy depends on beside the atoms, so restart files hold it.
#pragma once

#include <string>
#include <string_view>

#include "frame.h"

namespace apserver {

struct Lineage {
    Frame reference;
    Frame latest;     // the atoms of the latest request
    Origins origins;  // of those, in the reference

    // The atoms that the server sees are those of `reference`, in its order.
    static Lineage starting(Frame reference, const Frame& now);

    bool is_empty() const { return reference.size() == 0; }

    // Moves on to `now`, whose atoms have these indices in `latest`. An ID that has once been
    // missing has lost its origin, since LAMMPS may give it to a new atom.
    void advance(const Frame& now, const Origins& in_latest);

    std::string packed() const;
    // Throws Failure if the bytes are damaged.
    static Lineage unpacked(std::string_view bytes);
};

}  // namespace apserver
