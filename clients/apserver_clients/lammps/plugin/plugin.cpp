// What LAMMPS calls when it loads the plugin. See "Writing plugins" in its manual.
#include "lammps.h"
#if __has_include("version.h")
#include "version.h"
#endif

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

}  // namespace

extern "C" void lammpsplugin_init(void* lammps, void* handle, void* registrar) {
#ifdef LAMMPS_VERSION  // LAMMPS then warns if it is another than the plugin was built for
    const char* version = LAMMPS_VERSION;
#else
    const char* version = static_cast<LAMMPS*>(lammps)->version;
#endif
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
