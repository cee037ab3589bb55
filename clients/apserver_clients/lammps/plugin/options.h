// The arguments of `pair_style apserver`, with the defaults that apserver-lammps leaves in the
// environment.
#pragma once

#include <string>
#include <vector>

#include "part.h"

namespace apserver {

struct Options {
    std::string endpoint, key_file, reference_file;
    std::string name = "LAMMPS";  // shown by `apserver status`
    double timeout = 300;         // seconds a request
    double cutoff = 0;            // Å; 0 is the server's
    Part part = WHOLE;

    // Throws Failure. Paths become absolute, so that they outlast `shell cd`.
    static Options parse(const std::vector<std::string>& words);
};

}  // namespace apserver
