#include "atom_names.h"

#include <cctype>
#include <cstdlib>
#include <cstring>

namespace apserver {
namespace {

// Returns the length of the first of the words that stands at `text` before a digit, or 0.
size_t lead_at(const char* text, std::initializer_list<const char*> words) {
    for (const char* word : words) {
        const size_t length = std::strlen(word);
        if (!std::strncmp(text, word, length) && std::isdigit(uint8_t(text[length]))) return length;
    }
    return 0;
}

}  // namespace

std::string with_ids(const std::string& message, const std::vector<int64_t>& ids) {
    const std::string own = message.substr(0, message.find(" /"));  // a path is the user's text
    std::string named;
    bool is_list = false;
    for (const char* at = own.c_str(); *at;) {
        const size_t lead =
            is_list ? lead_at(at, {", ", " and "}) : lead_at(at, {"atom ", "atoms "});
        char* end = nullptr;
        const size_t index = lead ? std::strtoull(at + lead, &end, 10) : ids.size();
        is_list = index < ids.size() && !lead_at(end, {"."});
        if (is_list) {
            named += std::string(at, lead) + std::to_string(ids[index]);
            at = end;
        } else {
            named += *at++;
        }
    }
    const std::string from_zero = ", counted from 0)";
    if (const size_t at = named.find(from_zero); at != std::string::npos) {
        named.replace(at, from_zero.size(), ")");
    }
    return named + message.substr(own.size());
}

}  // namespace apserver
