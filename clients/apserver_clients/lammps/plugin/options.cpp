#include "options.h"

#include <sys/stat.h>
#include <unistd.h>

#include <climits>
#include <cmath>
#include <cstdlib>

#include "failure.h"

namespace apserver {
namespace {

constexpr size_t LONGEST_SOCKET_PATH = 107;
constexpr double LARGEST_CUTOFF = 100;  // Å

std::string environment(const char* name) {
    const char* value = std::getenv(name);
    return value ? value : "";
}

std::string absolute(const std::string& path) {
    char folder[PATH_MAX];
    if (path.rfind("~/", 0) == 0) return environment("HOME") + path.substr(1);
    if (path.empty() || path[0] == '/' || !getcwd(folder, sizeof folder)) return path;
    return folder + ("/" + path);
}

std::string anchored(const std::string& endpoint) {
    if (endpoint.rfind("ipc://", 0) != 0 || endpoint[6] == '@') return endpoint;
    const std::string path = absolute(endpoint.substr(6));
    return path.size() <= LONGEST_SOCKET_PATH ? "ipc://" + path : endpoint;
}

// The socket of a plain `apserver serve`, as apserver_clients/access.py places it.
std::string private_endpoint() {
    if (auto known = environment("APSERVER_LAMMPS_DEFAULT_SERVER"); !known.empty()) return known;
    for (const auto& parent : {environment("XDG_RUNTIME_DIR"), environment("TMPDIR"),
                               environment("TEMP"), environment("TMP"), std::string("/tmp")}) {
        const std::string folder = absolute(parent) + "/apserver-" + std::to_string(getuid());
        const std::string path = folder + "/server.sock";
        if (parent.empty() || path.size() > LONGEST_SOCKET_PATH) continue;
        struct stat status;
        mkdir(folder.c_str(), 0700);
        if (lstat(folder.c_str(), &status) != 0) continue;
        if (status.st_uid != getuid() || status.st_mode & 077) {
            throw Failure(folder + " is not private to this user. Remove it, or name an endpoint.");
        }
        if (access(path.c_str(), F_OK) == 0 || access(folder.c_str(), W_OK) == 0) {
            return "ipc://" + path;
        }
    }
    throw Failure("there is no folder for this user's private socket. Name an endpoint.");
}

double positive(const std::string& keyword, const std::string& text, double most,
                const char* what) {
    char* end = nullptr;
    const double value = std::strtod(text.c_str(), &end);
    if (*end == '\0' && value > 0 && value <= most) return value;
    throw Failure(keyword + " is '" + text + "'. Give " + what + ".");
}

Part part_named(const std::string& name) {
    for (const Part part : {FAST, PRECISE, CORRECTION}) {
        if (name == PART_NAMES[part]) return part;
    }
    throw Failure("only is '" + name + "'. Give fast, precise or correction.");
}

}  // namespace

Options Options::parse(const std::vector<std::string>& words) {
    Options options;
    std::string timeout = environment("APSERVER_LAMMPS_TIMEOUT");
    const std::string given = environment("APSERVER_LAMMPS_SERVER");
    options.key_file = environment("APSERVER_KEY");
    options.reference_file = environment("APSERVER_LAMMPS_REFERENCE");
    if (const auto name = environment("APSERVER_LAMMPS_NAME"); !name.empty()) options.name = name;

    const bool has_endpoint = !words.empty() && words[0].find("://") != std::string::npos;
    for (size_t k = has_endpoint; k < words.size(); k += 2) {
        const std::string& keyword = words[k];
        const auto value = [&] {
            if (k + 1 < words.size()) return words[k + 1];
            throw Failure("the keyword " + keyword + " has no value. Give one after it.");
        };
        if (keyword == "key") {
            options.key_file = value();
        } else if (keyword == "reference") {
            options.reference_file = value();
        } else if (keyword == "timeout") {
            timeout = value();
        } else if (keyword == "only") {
            options.part = part_named(value());
        } else if (keyword == "cutoff") {
            options.cutoff = positive(keyword, value(), LARGEST_CUTOFF, "above 0 and up to 100 Å");
        } else {
            throw Failure("'" + keyword + "' is neither an endpoint nor a keyword. Write: " +
                          "pair_style apserver [ipc://PATH or tcp://HOST:PORT] [key FILE] " +
                          "[timeout SECONDS] [reference FILE] [cutoff R] [only PART]");
        }
    }
    if (!timeout.empty())
        options.timeout = positive("timeout", timeout, INFINITY, "seconds above 0");
    options.key_file = absolute(options.key_file);
    options.reference_file = absolute(options.reference_file);
    options.endpoint = has_endpoint    ? anchored(words[0])
                       : given.empty() ? private_endpoint()
                                       : given;
    if (!given.empty() && options.endpoint != given) {
        throw Failure("the input names the server " + words[0] + ", but apserver-lammps has " +
                      "--server or --config for another. Remove one of the two.");
    }
    return options;
}

}  // namespace apserver
