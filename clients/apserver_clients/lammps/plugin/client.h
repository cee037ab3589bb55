// One simulation on a server, by the protocol of docs/zeromq.md. Units are eV and Å.
#pragma once

#include <string>
#include <vector>

#include "channel.h"
#include "frame.h"
#include "json_value.h"
#include "part.h"

namespace apserver {

struct Wanted {
    bool energies = false, virials = false, switching = false;  // of each atom
    Part part = WHOLE;
};

// Both are empty if the atoms are those of the reference.
struct Changes {
    std::vector<int32_t> numbers;
    Origins origins;
};

// The arrays for each atom point into `frames` and may be unaligned. Unwanted ones are null.
struct Answer {
    double energy = 0;
    Matrix virial{};
    const char *forces = nullptr, *energies = nullptr, *virials = nullptr, *switching = nullptr;
    std::vector<std::string> warnings;
    Reply frames;
};

class Client {
  public:
    Client(const std::string& endpoint, const std::string& key_file, double timeout);
    ~Client();

    Json status();
    Frame structure();
    // Ends the simulation that was open, if the new one can be opened. Null is the server's own.
    void open(const Frame* reference, const std::string& name);
    Answer compute(const std::vector<Vector>& positions, const Matrix& cell, const Changes& changes,
                   const Wanted& wanted);
    void close();

    bool is_open() const { return !simulation.empty(); }

  private:
    Json ask(const std::vector<std::string_view>& frames, Reply* reply = nullptr);
    void open_again();

    Channel channel;
    const double timeout;
    std::vector<std::string> opening;  // the request, for a server that has restarted
    std::string simulation, fingerprints;
};

}  // namespace apserver
