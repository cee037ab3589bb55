// pair_style apserver: the first rank collects the atoms, asks the server and deals out the forces.
// Under a host, each rank hands its own atoms to that instead.
#pragma once

#include <functional>
#include <memory>

#include "pair.h"

#include "host.h"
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
    void* extract(const char* name, int& dimensions) override;

    // pair_parts.cpp
    // Returns the style whose simulation all others share, or null if there is no such one.
    static PairApserver* sole_leader(const LAMMPS_NS::LAMMPS* lammps);

    // pair_restart.cpp
    void write_restart(FILE* file) override;
    void read_restart(FILE* file) override;
    void write_restart_settings(FILE* file) override;
    void read_restart_settings(FILE* file) override;
    void write_side_file();

    // pair_step.cpp
    void compute(int eflag, int vflag) override;
    // Returns λ of this rank's atoms in the latest request. Every rank must call it.
    void collect_switching(Rows& values);

    // pair_box.cpp
    int pack_forward_comm(int count, int* atoms, double* buffer, int, int*) override;
    void unpack_forward_comm(int count, int first, double* buffer) override;

  private:
    // Arrays of doubles for each atom, null if not wanted, and how many lie between two atoms'.
    struct Shares {
        const void *forces, *energies, *virials;
        int force_step, energy_step, virial_step;
    };

    [[noreturn]] void fail(const std::string& message);
    void note(const std::string& text);
    void warn(const std::string& text);
    // Runs `work` on the first rank. If it throws, every rank raises that as a LAMMPS error.
    void on_first_rank(const std::function<void()>& work);

    void allocate();
    void read_elements(int count, char** symbols);
    void ask_for_masses_and_cutoff(bool sets_masses);
    void check_type_pairs();
    double common_scale();
    int excluded_groups();

    // pair_parts.cpp
    void enrol();
    void withdraw();
    bool is_eldest() const;
    void find_leader();

    void inherit_lineage();
    void bequeath_lineage();

    // Returns a frame with the cell, and no atoms. Every rank must call it.
    Frame empty_box();
    void fit_cell_to_ghosts(Frame& box);

    // pair_hosted.cpp
    Call call_host(Call::Kind kind, Call call = {});
    void compute_on_host(PairApserver& asker);
    void switching_from_host(Rows& values);

    // The leader evaluates its own part and those of the others, and adds each to the `asker`.
    void compute_for(PairApserver& asker);
    bool have_labels_changed();
    void gather_atoms();
    void read_frame(const Frame& box);
    void start_run(const Frame& box);
    void ask_server(const Wanted& wanted, int width, PairApserver& asker);
    void add_totals(double energy, const Matrix& whole_virial);
    void add_shares(Shares shares, const int32_t* places);

    Ranks ranks;
    Part part = WHOLE;
    std::string address;  // of the server, with the reference file
    PairApserver* leader = this;
    bool has_correction = false;  // among the parts that it leads
    std::vector<int> numbers;     // the atomic number of each type, or UNSEEN
    std::vector<bool> is_ours;    // for each pair of types: has pair_style hybrid left it to us?
    double cutoff = 0;            // Å
    double energy_unit = 1;       // LAMMPS's units in an eV
    double** scale = nullptr;     // for each pair of types, as fix adapt sets it
    double factor = 1;            // on this step's results: the unit times the scale
    bool has_settings = false, has_coefficients = false, is_new_run = true;
    bool wants_switching = false, has_strained_ghosts = false;
    std::vector<int64_t> own_ids;  // of this rank's atoms, in the latest step
    std::vector<int32_t> own_numbers;
    bool has_new_labels = false;
    Rows labels, rows;
    std::vector<Vector> owners;  // of each atom and ghost: the position of the atom itself
    std::string reference_file;  // under a host
    int64_t stamp = 0;           // of the host's lineage, or 0 if it has none

    // The first rank only.
    double given_cutoff = 0;
    std::string restart_path;           // of the file that is being written
    const double* positions = nullptr;  // of all ranks
    Lineage lineage;
    std::unique_ptr<Simulation> simulation;
    Roster roster;
    std::vector<int32_t> sent_as;   // for each gathered atom: its place in the request, or -1
    std::vector<double> switching;  // for the roster's frame
};

}  // namespace apserver
