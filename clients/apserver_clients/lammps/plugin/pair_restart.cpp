// How the reference structure outlives a pair style: in restart files, and when an input gives
// pair_style again.
#include <unistd.h>

#include <climits>
#include <fstream>
#include <map>
#include <mutex>

#include "modify.h"
#include "update.h"

#include "failure.h"
#include "fix_restart.h"
#include "pair_apserver.h"

namespace apserver {
namespace {

// The lineage follows the header, or it follows a stamp in a file beside the restart file.
constexpr int64_t FORMAT_WITHIN = 1, FORMAT_BESIDE = 2;
constexpr const char* SIDE_SUFFIX = ".apserver";

struct RestartHeader {
    int64_t format;
    double cutoff;
    int64_t size_or_stamp;
};

// pair_style hybrid makes its parts anew each time, also just after read_restart.
std::map<const LAMMPS_NS::LAMMPS*, Lineage> bequests;
std::mutex bequests_turn;

// LAMMPS tells a pair style only the stream.
std::string path_of(FILE* file) {
    char path[PATH_MAX];
    const std::string link = "/proc/self/fd/" + std::to_string(fileno(file));
    return std::string(path, std::max<ssize_t>(0, readlink(link.c_str(), path, sizeof path)));
}

void check_side_file(const std::string& path, int64_t stamp) {
    int64_t found = 0;
    std::ifstream(path, std::ios::binary).read(reinterpret_cast<char*>(&found), sizeof found);
    if (found == stamp) return;
    throw Failure("the restart file keeps its reference structure in " + path +
                  ", which is missing or of another run. Keep the two files together.");
}

std::string bytes_of(const std::string& path, int64_t start) {
    std::ifstream file(path, std::ios::binary);
    file.seekg(start);
    return {std::istreambuf_iterator<char>(file), {}};
}

}  // namespace

void PairApserver::inherit_lineage() {
    if (host()) call_host(Call::STATUS);  // for the stamp
    const std::lock_guard lock(bequests_turn);
    if (auto left = bequests.extract(lmp)) lineage = std::move(left.mapped());
}

// What follows `clear` must not depend on what came before. LAMMPS has dropped `update` by then.
void PairApserver::bequeath_lineage() {
    if (Call call{}; host() && !update) {
        call.kind = Call::FORGET;
        host()(&call);
    }
    const std::lock_guard lock(bequests_turn);
    if (update && !lineage.is_empty()) bequests[lmp] = std::move(lineage);
}

void PairApserver::write_restart(FILE* file) { write_restart_settings(file); }

// Commands that need no forces, such as write_data, work before the pair lines are given again.
void PairApserver::read_restart(FILE* file) {
    read_restart_settings(file);
    allocate();
}

void PairApserver::write_restart_settings(FILE* file) {
    const bool is_beside = stamp && is_eldest() && modify->get_fix_by_id(FixRestart::ID);
    const std::string bytes = is_beside || lineage.is_empty() ? "" : lineage.packed();
    RestartHeader header{FORMAT_WITHIN, cutoff, int64_t(bytes.size())};
    if (is_beside) header = {FORMAT_BESIDE, cutoff, stamp ^ update->ntimestep};
    restart_path = path_of(file);
    fwrite(&header, sizeof header, 1, file);
    fwrite(bytes.data(), 1, bytes.size(), file);
}

void PairApserver::write_side_file() {
    if (!stamp) return;
    const std::string path = restart_path + SIDE_SUFFIX;
    Call call{};
    call.path = path.c_str();
    call.stamp = stamp ^ update->ntimestep;
    call_host(Call::SAVE, call);
}

void PairApserver::read_restart_settings(FILE* file) {
    std::string path;  // stays empty if there is no lineage
    Call call{};
    on_first_rank([&] {
        RestartHeader header{};
        const bool is_whole = fread(&header, sizeof header, 1, file) == 1;
        const auto [format, stored_cutoff, size] = header;
        if (!is_whole || !(format == FORMAT_BESIDE || (format == FORMAT_WITHIN && size >= 0))) {
            throw Failure("the restart file is damaged, or from a later apserver. Upgrade.");
        }
        cutoff = stored_cutoff;
        lineage = {};
        if (format == FORMAT_BESIDE) {
            check_side_file(path = path_of(file) + SIDE_SUFFIX, header.size_or_stamp);
            call.start = sizeof header.size_or_stamp;
            if (!host()) lineage = Lineage::unpacked(bytes_of(path, call.start));
        } else if (size && host()) {
            path = path_of(file);
            call.start = ftell(file);
            fseek(file, size, SEEK_CUR);
        } else if (size) {
            std::string bytes(size, '\0');
            bytes.resize(fread(bytes.data(), 1, bytes.size(), file));
            lineage = Lineage::unpacked(bytes);
        }
    });
    MPI_Bcast(&cutoff, 1, MPI_DOUBLE, 0, world);
    call.path = path.c_str();
    if (host() && is_eldest()) call_host(Call::LOAD, call);
}

}  // namespace apserver
