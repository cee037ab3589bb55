// compute ID GROUP apserver/lambda: λ of each atom, from 0 (precise) to 1 (fast).
#pragma once

#include "compute.h"

#include "ranks.h"

namespace apserver {

class ComputeLambda : public LAMMPS_NS::Compute {
  public:
    static constexpr const char* STYLE = "apserver/lambda";

    ComputeLambda(LAMMPS_NS::LAMMPS* lammps, int count, char** words);

    void init() override;
    void compute_peratom() override;

  private:
    class PairApserver& pair();

    Rows values;
};

}  // namespace apserver
