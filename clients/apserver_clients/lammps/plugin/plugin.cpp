// What LAMMPS calls when it loads the plugin. See "Writing plugins" in its manual.
#include <cstdio>

#include "lammps.h"
#include "library.h"

#include "compute_lambda.h"
#include "fix_restart.h"
#include "pair_apserver.h"

namespace {

using LAMMPS_NS::LAMMPS;

// LAMMPS's lammpsplugin_t, whose header is not installed with the others.
struct Registration {
    const char *version, *style, *name, *info, *author;
    void* creator;
    void* handle;
};

LAMMPS_NS::Pair* make_pair_style(LAMMPS* lammps) { return new apserver::PairApserver(lammps); }

LAMMPS_NS::Compute* make_compute(LAMMPS* lammps, int count, char** words) {
    return new apserver::ComputeLambda(lammps, count, words);
}

LAMMPS_NS::Fix* make_fix(LAMMPS* lammps, int count, char** words) {
    return new apserver::FixRestart(lammps, count, words);
}

// LAMMPS itself would only warn of another version, whose classes are laid out differently.
bool is_other_version([[maybe_unused]] void* lammps) {
#ifdef APSERVER_BUILT_FOR
    if (const int running = lammps_version(lammps); running != APSERVER_BUILT_FOR) {
        std::fprintf(stderr,
                     "ERROR: apserverplugin.so was built for LAMMPS %d, and this is %d, so it is "
                     "not loaded. Build it again: apserver-lammps --build-plugin LMP\n",
                     APSERVER_BUILT_FOR, running);
        return true;
    }
#endif
    return false;
}

}  // namespace

extern "C" void lammpsplugin_init(void* lammps, void* handle, void* registrar) {
    if (is_other_version(lammps)) return;
    const char* version = static_cast<LAMMPS*>(lammps)->version;
    Registration styles[] = {
        {version, "pair", "apserver", "Forces from an apserver", "the apserver project",
         reinterpret_cast<void*>(make_pair_style), handle},
        {version, "compute", apserver::ComputeLambda::STYLE, "The share of the fast model",
         "the apserver project", reinterpret_cast<void*>(make_compute), handle},
        {version, "fix", apserver::FixRestart::STYLE, "Internal to pair_style apserver",
         "the apserver project", reinterpret_cast<void*>(make_fix), handle},
    };
    for (Registration& style : styles) {
        reinterpret_cast<void (*)(Registration*, void*)>(registrar)(&style, lammps);
    }
}
