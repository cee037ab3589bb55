// pair_style apserver: the first rank collects the atoms, asks the server and deals out the forces.
#pragma once

#include <functional>
#include <memory>

#include "pair.h"

#include "ranks.h"
#include "roster.h"
#include "simulation.h"

namespace apserver {

class PairApserver : public LAMMPS_NS::Pair {
  public:
    explicit PairApserver(LAMMPS_NS::LAMMPS* lammps);
    ~PairApserver() override;

    // pair_setup.cpp
    void settings(int count, char** words) override;
    void coeff(int count, char** words) override;
    void init_style() override;
    double init_one(int i, int j) override;

    // pair_restart.cpp
    void write_restart(FILE* file) override;
    void read_restart(FILE* file) override;
    void write_restart_settings(FILE* file) override;
    void read_restart_settings(FILE* file) override;

    // pair_step.cpp
    void compute(int eflag, int vflag) override;
    // Returns λ of this rank's atoms in the latest request. Every rank must call it.
    void collect_switching(Rows& values);

  private:
    // Arrays of doubles for each atom, null if not wanted, and how many lie between two atoms'.
    struct Shares {
        const void *forces, *energies, *virials;
        int force_step, energy_step, virial_step;
    };

    [[noreturn]] void fail(const std::string& message);
    // Runs `work` on the first rank. If it throws, every rank raises that as a LAMMPS error.
    void on_first_rank(const std::function<void()>& work);

    void allocate();
    void read_elements(int count, char** symbols);
    void ask_for_masses_and_cutoff(bool sets_masses);
    void check_type_pairs();
    int excluded_groups();

    void inherit_lineage();
    void bequeath_lineage();

    bool have_labels_changed();
    void gather_atoms();
    void read_frame();
    void start_run();
    void ask_server(const Wanted& wanted, int width);
    void add_shares(Shares shares, const int32_t* places);

    Ranks ranks;
    std::vector<int> numbers;   // the atomic number of each type, or UNSEEN
    std::vector<bool> is_ours;  // for each pair of types: has pair_style hybrid left it to us?
    double cutoff = 0;          // Å
    double energy_unit = 1;     // LAMMPS's units in an eV
    bool has_settings = false, has_coefficients = false, is_new_run = true;
    bool wants_switching = false, has_strained_ghosts = false;
    std::vector<LAMMPS_NS::tagint> own_ids;  // of this rank's atoms, in the latest step
    std::vector<int32_t> own_numbers;
    bool has_new_labels = false;
    Rows labels, ghost_rows, rows;

    // The first rank only.
    double given_cutoff = 0;
    const double* positions = nullptr;  // of all ranks
    Lineage lineage;
    std::unique_ptr<Simulation> simulation;
    Roster roster;
    std::vector<int32_t> sent_as;   // for each gathered atom: its place in the request, or -1
    std::vector<double> switching;  // for the roster's frame
};

}  // namespace apserver
