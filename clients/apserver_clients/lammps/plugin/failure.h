// What the parts that know nothing of LAMMPS throw. The pair style makes a LAMMPS error of it.
#pragma once

#include <stdexcept>
#include <string>
#include <utility>

namespace apserver {

struct Failure : std::runtime_error {
    explicit Failure(const std::string& message, std::string server_type = "")
        : std::runtime_error(message), type(std::move(server_type)) {}

    std::string type;  // of the server's refusal, as in docs/zeromq.md; empty for any other failure
};

}  // namespace apserver
