#include "reference_file.h"

#include <unistd.h>

#include <cctype>
#include <cerrno>
#include <cstdio>
#include <cstring>
#include <fstream>
#include <sstream>

#include "elements.h"
#include "failure.h"

namespace apserver {
namespace {

constexpr int REFERENCE_FORMAT = 1;

std::string lowered(std::string text) {
    for (char& letter : text) letter = std::tolower(static_cast<unsigned char>(letter));
    return text;
}

// Returns the value of a key in the second line, without its quotes.
std::istringstream value_of(const std::string& line, const std::string& key, const char* absent) {
    size_t start = (" " + line).find(" " + key + "=");
    if (start == line.npos) return std::istringstream(absent);
    start += key.size() + 1;
    const bool is_quoted = line[start] == '"';
    start += is_quoted;
    return std::istringstream(line.substr(start, line.find(is_quoted ? '"' : ' ', start) - start));
}

}  // namespace

Frame read_reference(const std::string& path) {
    const auto require = [&path](bool holds, const std::string& reason) {
        if (holds) return;
        throw Failure("cannot read " + path + " as plain extended XYZ with Lattice and pbc (" +
                      reason + "). Restore it, or name another reference.");
    };
    std::ifstream file(path);
    require(file.is_open(), strerror(errno));
    Frame reference;
    std::string line, word;
    size_t count = 0;
    require(std::getline(file, line) && std::istringstream(line) >> count, "line 1 is no number");
    std::getline(file, line);
    line = lowered(line);
    int format = 0;
    value_of(line, "apserver_reference", "1") >> format;
    if (format > REFERENCE_FORMAT)
        throw Failure(path + " was written by a later apserver. Upgrade.");
    const char* columns = "species:s:1:pos:r:3";
    require(value_of(line, "properties", columns).str().rfind(columns, 0) == 0,
            "its first columns are not species and positions");
    auto cell = value_of(line, "lattice", ""), pbc = value_of(line, "pbc", "t t t");
    for (int k = 0; k < 3; ++k) {
        Vector& row = reference.cell[k];
        require(cell >> row[0] >> row[1] >> row[2] && pbc >> word,
                "line 2 needs nine numbers in Lattice and three flags in pbc");
        reference.pbc[k] = word[0] == 't' || word[0] == '1';
    }
    while (reference.size() < count) {
        const std::string problem = "line " + std::to_string(reference.size() + 3) + " is no atom";
        Vector x;
        require(
            std::getline(file, line) && std::istringstream(line) >> word >> x[0] >> x[1] >> x[2],
            problem);
        require(atomic_number(word) != 0, problem);
        reference.numbers.push_back(atomic_number(word));
        reference.positions.push_back(x);
    }
    require(!(file >> word), "more follows its " + std::to_string(count) + " atoms");
    return reference;
}

void write_reference(const std::string& path, const Frame& reference) {
    const std::string partial = path + ".partial" + std::to_string(getpid());
    std::ofstream file(partial);
    file.precision(17);
    file << reference.size() << "\nLattice=\"";
    for (int k = 0; k < 9; ++k) file << (k ? " " : "") << reference.cell[k / 3][k % 3];
    file << "\" Properties=species:S:1:pos:R:3 pbc=\"";
    for (int k = 0; k < 3; ++k) file << (k ? " " : "") << (reference.pbc[k] ? 'T' : 'F');
    file << "\" apserver_reference=" << REFERENCE_FORMAT << '\n';
    for (size_t i = 0; i < reference.size(); ++i) {
        const Vector& x = reference.positions[i];
        file << symbol_of(reference.numbers[i]) << ' ' << x[0] << ' ' << x[1] << ' ' << x[2]
             << '\n';
    }
    file.close();
    if (!file || std::rename(partial.c_str(), path.c_str()) != 0) {
        const std::string reason = strerror(errno);
        std::remove(partial.c_str());
        throw Failure("cannot write " + path + ": " + reason + ". Name another reference.");
    }
}

}  // namespace apserver
