// Just enough JSON for the headers of replies and for key files.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace apserver {

struct Json {
    double number = 0;  // true is 1
    std::string text;
    std::vector<Json> items;        // of an array or an object
    std::vector<std::string> keys;  // of an object, one for each item

    // Throws Failure if the source is not JSON.
    static Json parse(std::string_view source);

    bool has(const std::string& key) const;
    // Throws Failure if there is no such key.
    const Json& operator[](const std::string& key) const;
};

// Returns a JSON string, with ? for all that is not printable ASCII.
std::string json_string(const std::string& text);

}  // namespace apserver
