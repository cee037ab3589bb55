// LAMMPS has only its first rank write a pair style's part of a restart file. This fix, which the
// pair style adds under a host, then lets all ranks write the reference structure beside it.
#pragma once

#include "fix.h"

#include "pair_apserver.h"

namespace apserver {

class FixRestart : public LAMMPS_NS::Fix {
  public:
    static constexpr const char *STYLE = "apserver/restart", *ID = "apserver_restart";

    FixRestart(LAMMPS_NS::LAMMPS* lammps, int count, char** words) : Fix(lammps, count, words) {
        restart_file = 1;
    }

    int setmask() override { return 0; }

    void write_restart_file(const char*) override {
        if (auto* pair = PairApserver::sole_leader(lmp)) pair->write_side_file();
    }
};

}  // namespace apserver
