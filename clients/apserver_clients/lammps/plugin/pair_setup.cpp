// The commands and checks that come before a run.
#include <algorithm>
#include <cmath>
#include <optional>

#include "atom.h"
#include "error.h"
#include "force.h"
#include "memory.h"
#include "modify.h"
#include "neighbor.h"
#include "update.h"

#include "compute_lambda.h"
#include "elements.h"
#include "failure.h"
#include "fix_restart.h"
#include "pair_apserver.h"

namespace apserver {
namespace {

namespace utils = LAMMPS_NS::utils;

constexpr double DEFAULT_CUTOFF = 6.0;  // Å, for a server that names none
constexpr int GROUP_ALL = 0;

}  // namespace

PairApserver::PairApserver(LAMMPS_NS::LAMMPS* lammps) : Pair(lammps), ranks(world) {
    single_enable = 0;
    one_coeff = 1;
    comm_forward = 3;
    manybody_flag = 1;
    no_virial_fdotr_compute = 1;  // ghosts get no forces
    centroidstressflag = LAMMPS_NS::CENTROID_NOTAVAIL;
    inherit_lineage();
    enrol();
}

PairApserver::~PairApserver() {
    withdraw();
    simulation.reset();
    bequeath_lineage();
    if (allocated) {
        memory->destroy(setflag);
        memory->destroy(cutsq);
        memory->destroy(scale);
    }
}

void PairApserver::fail(const std::string& message) {
    error->all(FLERR, "pair_style apserver: " + message);
}

// With one argument, neither of LAMMPS's functions takes its text for a format.
void PairApserver::note(const std::string& text) {
    utils::logmesg(lmp, "apserver: " + text + "\n");
}

void PairApserver::warn(const std::string& text) { error->warning(FLERR, "apserver: " + text); }

void PairApserver::on_first_rank(const std::function<void()>& work) {
    std::string problem;
    if (ranks.is_first()) {
        try {
            work();
        } catch (const std::exception& failure) {
            problem = *failure.what() ? failure.what() : "the server gave no reason for an error.";
        }
        if (simulation) {
            for (const auto& text : std::exchange(simulation->notes, {})) note(text);
            for (const auto& text : std::exchange(simulation->warnings, {})) warn(text);
        }
    }
    ranks.share(problem);
    if (!problem.empty()) fail(problem);
}

void PairApserver::settings(int count, char** words) {
    has_settings = has_coefficients = false;
    on_first_rank([&] {
        const Options options = Options::parse({words, words + count});
        given_cutoff = options.cutoff;
        reference_file = options.reference_file;
        part = options.part;
        address = options.endpoint + "\n" + reference_file;
        if (!host()) simulation = std::make_unique<Simulation>(options, lineage);
    });
    ranks.share(reference_file);
    ranks.share(address);
    MPI_Bcast(&part, 1, MPI_INT32_T, 0, world);
    has_settings = true;
    if (!numbers.empty()) {  // the line was repeated, and the elements stay
        ask_for_masses_and_cutoff(false);
        has_coefficients = true;
    }
}

void PairApserver::allocate() {
    if (allocated) return;
    const int size = atom->ntypes + 1;
    memory->create(setflag, size, size, "pair:setflag");
    memory->create(cutsq, size, size, "pair:cutsq");
    memory->create(scale, size, size, "pair:scale");
    std::fill_n(setflag[0], size * size, 1);
    std::fill_n(scale[0], size * size, 1.0);
    allocated = 1;
}

void PairApserver::coeff(int count, char** words) {
    if (!has_settings) fail("after read_restart, give the pair_style line before pair_coeff.");
    has_coefficients = false;
    read_elements(count - 2, words + 2);  // LAMMPS has checked for * *
    allocate();
    for (int i = 1; i <= atom->ntypes; ++i) {
        for (int j = i; j <= atom->ntypes; ++j) {
            setflag[i][j] = numbers[i] != UNSEEN && numbers[j] != UNSEEN;
            scale[i][j] = 1;
        }
    }
    ask_for_masses_and_cutoff(true);
    has_coefficients = true;
}

void PairApserver::read_elements(int count, char** symbols) {
    const std::string remedy =
        " Give a chemical symbol or NULL for each atom type, and no file, as in: "
        "pair_coeff * * Ni Al";
    std::vector<int> found{UNSEEN};
    for (const std::string symbol : std::vector(symbols, symbols + count)) {
        found.push_back(atomic_number(symbol));
        if (found.back() == UNSEEN && symbol != "NULL") {
            fail("pair_coeff has '" + symbol + "', which is no element." + remedy);
        }
    }
    if (count != atom->ntypes) {
        fail("pair_coeff names " + std::to_string(count) + " elements, but there are " +
             std::to_string(atom->ntypes) + " atom types." + remedy);
    }
    numbers = found;
}

// The masses of an EAM file replace those given earlier, as with LAMMPS's own EAM. Standard masses
// only fill gaps.
void PairApserver::ask_for_masses_and_cutoff(bool sets_masses) {
    std::vector<double> masses(atom->ntypes + 1);
    const char* of_host = host() ? call_host(Call::STATUS).status : nullptr;
    on_first_rank([&] {
        const Json status = of_host ? Json::parse(of_host) : simulation->status();
        cutoff = status.has("cutoff") ? status["cutoff"].number : DEFAULT_CUTOFF;
        if (given_cutoff > 0) cutoff = given_cutoff;
        for (int type = 1; type <= atom->ntypes; ++type) {
            if (numbers[type] == UNSEEN) continue;
            const std::string symbol = symbol_of(numbers[type]);
            if (!status["elements"].has(symbol)) {
                std::string known;
                for (const auto& each : status["elements"].keys) known += ", " + each;
                throw Failure("pair_coeff has " + symbol + ", but the server's models cover only " +
                              known.erase(0, 2) + ". Correct it, or serve other potentials.");
            }
            if (status.has("masses") && status["masses"].has(symbol)) {
                masses[type] = status["masses"][symbol].number;
            } else if (atom->mass && !atom->mass_setflag[type]) {
                masses[type] = status["elements"][symbol].number;
            }
        }
    });
    MPI_Bcast(&cutoff, 1, MPI_DOUBLE, 0, world);
    MPI_Bcast(masses.data(), masses.size(), MPI_DOUBLE, 0, world);
    for (int type = 1; sets_masses && atom->mass && type <= atom->ntypes; ++type) {
        if (masses[type] > 0) atom->set_mass(FLERR, type, masses[type]);
    }
}

// The cutoff gives ghosts, and a neighbour list to each command that asks for one. A standing list
// of our own would have no reader, and cost more than the whole coupling.
void PairApserver::init_style() {
    const std::string units = update->unit_style;
    if (units != "metal" && units != "real") {
        fail("the input has units " + units + ", but the forces are in eV/Å. Use units metal.");
    }
    energy_unit = utils::get_conversion_factor(
        utils::ENERGY, units == "real" ? utils::METAL2REAL : utils::NOCONVERT);
    if (!atom->tag_enable) fail("the atoms have no IDs. Remove atom_modify id no.");
    wants_switching =
        !modify->get_compute_by_style(std::string("^") + ComputeLambda::STYLE).empty();
    has_strained_ghosts = !modify->get_compute_by_style("^born/matrix").empty() ||
                          !modify->get_fix_by_style("^numdiff/virial").empty();
    is_ours.assign((atom->ntypes + 1) * (atom->ntypes + 1), false);
    is_new_run = true;
    find_leader();
    if (host() && !modify->get_fix_by_id(FixRestart::ID)) {
        modify->add_fix(std::string(FixRestart::ID) + " all " + FixRestart::STYLE);
    }
}

double PairApserver::init_one(int i, int j) {
    is_ours.at(i * (atom->ntypes + 1) + j) = true;
    return cutoff;
}

void* PairApserver::extract(const char* name, int& dimensions) {
    dimensions = 2;
    return std::string(name) == "scale" ? scale : nullptr;
}

double PairApserver::common_scale() {
    std::optional<double> found;
    for (int i = 1; i <= atom->ntypes; ++i) {
        for (int j = i; j <= atom->ntypes; ++j) {
            if (numbers[i] == UNSEEN || numbers[j] == UNSEEN) continue;
            if (!std::isfinite(scale[i][j])) fail("scale is not finite. Correct its variable.");
            if (found && *found != scale[i][j]) {
                fail("the types " + std::to_string(i) + " and " + std::to_string(j) +
                     " have another scale than the rest, but the server cannot scale single " +
                     "bonds. Write: pair apserver scale * *");
            }
            found = scale[i][j];
        }
    }
    return found.value_or(1);
}

void PairApserver::check_type_pairs() {
    for (int i = 1; i <= atom->ntypes; ++i) {
        for (int j = i; j <= atom->ntypes; ++j) {
            if (numbers[i] == UNSEEN || numbers[j] == UNSEEN) continue;
            if (is_ours[i * (atom->ntypes + 1) + j]) continue;
            fail("a later pair_coeff has taken the types " + std::to_string(i) + " and " +
                 std::to_string(j) + " away, but the server cannot leave out single bonds. " +
                 "Use hybrid/overlay to add a term, or NULL to leave out a type.");
        }
    }
}

// Returns the mask of the groups that interact with nothing, which is how fix gcmc tries a removal.
int PairApserver::excluded_groups() {
    int mask = 0;
    bool is_partial = neighbor->nex_type || neighbor->nex_mol || neighbor->includegroup;
    for (int k = 0; k < neighbor->nex_group; ++k) {
        const int first = neighbor->ex1_group[k], second = neighbor->ex2_group[k];
        is_partial |= first != GROUP_ALL && second != GROUP_ALL;
        mask |= 1U << (first == GROUP_ALL ? second : first);
    }
    if (is_partial) {
        fail(
            "neigh_modify excludes some bonds, but the server cannot leave out single bonds. "
            "Remove it, or write: neigh_modify exclude group NAME all");
    }
    return mask;
}

}  // namespace apserver
