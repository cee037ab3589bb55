#include "client.h"

#include <algorithm>
#include <cstring>
#include <mutex>
#include <set>

#include "elements.h"
#include "failure.h"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "arrays are sent as they lie in memory");

namespace apserver {
namespace {

constexpr double CLOSE_SECONDS = 1.0;

// `quit` and errors end LAMMPS without destroying its pair style, and the server would hold the
// simulation until it had idled for an hour.
struct Living {
    ~Living() { close(); }
    void close() {
        for (Client* client : clients) client->close();
    }
    std::set<Client*> clients;
    std::mutex turn;
} living;

std::string header(const std::string& op, const std::string& more = "") {
    return R"({"protocol":1,"op":")" + op + '"' + more + '}';
}

template <class Array>
std::string_view bytes_of(const Array& array) {
    return {reinterpret_cast<const char*>(array.data()), array.size() * sizeof array[0]};
}

std::string_view frame_of(const Reply& reply, size_t place) {
    if (place < reply.size()) return reply[place]->bytes();
    throw Failure("the server's reply has too few frames. Use matching versions.");
}

const char* frame_of(const Reply& reply, size_t place, size_t size) {
    const std::string_view frame = frame_of(reply, place);
    if (frame.size() == size) return frame.data();
    throw Failure("frame " + std::to_string(place) + " of the server's reply has " +
                  std::to_string(frame.size()) + " bytes, not " + std::to_string(size) +
                  ". Use matching versions.");
}

std::vector<std::string> opening_of(const Frame* reference, const std::string& name) {
    std::string keys = R"(,"name":)" + json_string(name);
    if (!reference) return {header("open", keys)};
    std::vector<int32_t> present, species;
    std::string elements, pbc;
    for (const int32_t number : reference->numbers) {
        const size_t place = std::find(present.begin(), present.end(), number) - present.begin();
        if (place == present.size()) {
            present.push_back(number);
            elements += (place ? "," : "") + json_string(symbol_of(number));
        }
        species.push_back(place);
    }
    for (const bool periodic : reference->pbc) pbc += periodic ? ",true" : ",false";
    keys += R"(,"structure":{"elements":[)" + elements + R"(],"pbc":[)" + pbc.substr(1) + "]}";
    return {header("open", keys), std::string(bytes_of(species)),
            std::string(bytes_of(reference->positions)), std::string(bytes_of(reference->cell))};
}

std::string fingerprints_of(const Json& opened) {
    return "model " + opened["model"].text + " and pairs " + opened["pairs"].text;
}

}  // namespace

// For apserver-lammps, which ends without running any destructor after an error.
extern "C" void apserver_close_simulations() { living.close(); }

Client::Client(const std::string& endpoint, const std::string& key_file, double seconds)
    : channel(endpoint, key_file), timeout(seconds) {
    const std::lock_guard lock(living.turn);
    living.clients.insert(this);
}

Client::~Client() {
    close();
    const std::lock_guard lock(living.turn);
    living.clients.erase(this);
}

Json Client::status() { return ask({header("status")})["status"]; }

Frame Client::structure() {
    Reply reply;
    const Json keys = ask({header("structure")}, &reply)["structure"];
    const size_t count = frame_of(reply, 1).size() / sizeof(int32_t);
    Frame own;
    own.numbers.resize(count);
    own.positions.resize(count);
    std::memcpy(own.numbers.data(), frame_of(reply, 1).data(), count * sizeof(int32_t));
    const size_t size = count * sizeof(Vector);
    std::memcpy(own.positions.data(), frame_of(reply, 2, size), size);
    std::memcpy(own.cell.data(), frame_of(reply, 3, sizeof own.cell), sizeof own.cell);
    std::vector<int32_t> by_species;
    for (const Json& symbol : keys["elements"].items) {
        by_species.push_back(atomic_number(symbol.text));
    }
    for (int32_t& species : own.numbers) species = by_species.at(species);
    for (int k = 0; k < 3; ++k) own.pbc[k] = keys["pbc"].items.at(k).number != 0;
    return own;
}

void Client::open(const Frame* reference, const std::string& name) {
    std::vector<std::string> request = opening_of(reference, name);
    const Json opened = ask({request.begin(), request.end()});
    close();
    opening = std::move(request);
    simulation = opened["simulation"].text;
    fingerprints = fingerprints_of(opened);
}

void Client::open_again() {
    const Json opened = ask({opening.begin(), opening.end()});
    simulation = opened["simulation"].text;
    if (fingerprints_of(opened) == fingerprints) return;
    close();
    throw Failure("the server at " + channel.endpoint + " has restarted with the fingerprints " +
                  fingerprints_of(opened) + " (they were " + fingerprints + "), so the energy " +
                  "would jump. Start it with the configuration, potentials and structure that " +
                  "it had.");
}

Answer Client::compute(const std::vector<Vector>& positions, const Matrix& cell,
                       const Changes& changes, const Wanted& wanted) {
    std::string want;
    if (wanted.energies) want += R"(,"atom_energies")";
    if (wanted.virials) want += R"(,"atom_virials")";
    if (wanted.switching) want += R"(,"switching")";
    std::string keys = R"(,"want":[)" + want.erase(0, 1) + "]";
    if (wanted.part != WHOLE) keys += R"(,"only":)" + json_string(PART_NAMES[wanted.part]);
    std::vector<std::string_view> frames{{}, bytes_of(positions), bytes_of(cell)};
    if (!changes.origins.empty()) {
        keys += R"(,"changed":true)";
        frames.insert(frames.end(), {bytes_of(changes.numbers), bytes_of(changes.origins)});
    }
    Answer answer;
    Json reply;
    while (true) {
        const auto first = header("compute", keys + R"(,"simulation":)" + json_string(simulation));
        frames[0] = first;
        try {
            reply = ask(frames, &answer.frames);
            break;
        } catch (const Failure& failure) {
            if (failure.type != "unknown_simulation") throw;
        }
        open_again();  // the server has restarted, or closed it as idle
    }
    const size_t column = positions.size() * sizeof(double);
    size_t place = 0;
    const auto next = [&](size_t size) { return frame_of(answer.frames, ++place, size); };
    answer.energy = reply["energy"].number;
    answer.forces = next(3 * column);
    std::memcpy(answer.virial.data(), next(sizeof answer.virial), sizeof answer.virial);
    if (wanted.energies) answer.energies = next(column);
    if (wanted.virials) answer.virials = next(6 * column);
    if (wanted.switching) answer.switching = next(column);
    if (reply.has("warnings")) {
        for (const Json& warning : reply["warnings"].items) answer.warnings.push_back(warning.text);
    }
    return answer;
}

void Client::close() {
    if (is_open() && channel.is_connected()) {
        try {
            channel.ask({header("close", R"(,"simulation":)" + json_string(simulation))},
                        CLOSE_SECONDS);
        } catch (const Failure&) {  // a server that has gone holds nothing
        }
    }
    simulation.clear();
}

Json Client::ask(const std::vector<std::string_view>& frames, Reply* reply) {
    Reply received = channel.ask(frames, timeout);
    Json first = Json::parse(received[0]->bytes());
    if (first.has("error")) {
        throw Failure(first["error"]["message"].text, first["error"]["type"].text);
    }
    if (first["protocol"].number != 1) {
        throw Failure(channel.endpoint + " does not speak protocol 1. Use matching versions.");
    }
    if (reply) *reply = std::move(received);
    return first;
}

}  // namespace apserver
