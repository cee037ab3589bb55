#include "json_value.h"

#include <algorithm>
#include <cstdlib>

#include "failure.h"

namespace apserver {
namespace {

constexpr int DEEPEST_JSON = 32;

class JsonReader {
  public:
    explicit JsonReader(std::string_view source) : rest(source) {}

    Json value(int depth) {
        Json found;
        require(depth < DEEPEST_JSON);
        if (take("{")) {
            while (!take("}")) {
                require((found.items.empty() || take(",")) && take("\""));
                found.keys.push_back(string());
                require(take(":"));
                found.items.push_back(value(depth + 1));
            }
        } else if (take("[")) {
            while (!take("]")) {
                require(found.items.empty() || take(","));
                found.items.push_back(value(depth + 1));
            }
        } else if (take("\"")) {
            found.text = string();
        } else if (take("true")) {
            found.number = 1;
        } else if (!take("false") && !take("null")) {
            found.number = number();
        }
        return found;
    }

  private:
    std::string_view rest;

    static void require(bool holds) {
        if (!holds) throw Failure("the server's reply is not JSON. Check the endpoint.");
    }

    bool take(std::string_view word) {
        rest.remove_prefix(std::min(rest.find_first_not_of(" \t\r\n"), rest.size()));
        const bool is_next = rest.substr(0, word.size()) == word;
        if (is_next) rest.remove_prefix(word.size());
        return is_next;
    }

    char next() {
        require(!rest.empty());
        const char letter = rest.front();
        rest.remove_prefix(1);
        return letter;
    }

    double number() {
        const std::string digits(rest.substr(0, 40));
        char* end = nullptr;
        const double found = std::strtod(digits.c_str(), &end);
        require(end != digits.c_str());
        rest.remove_prefix(end - digits.c_str());
        return found;
    }

    // Reads what follows the opening quote.
    std::string string() {
        constexpr std::string_view escapes = "bfnrt", meanings = "\b\f\n\r\t";
        std::string text;
        for (char letter = next(); letter != '"'; letter = next()) {
            if (letter != '\\') {
                text += letter;
            } else if ((letter = next()) == 'u') {
                text += code_point();
            } else {
                const size_t place = escapes.find(letter);
                text += place == escapes.npos ? letter : meanings[place];
            }
        }
        return text;
    }

    // Reads four hexadecimal digits as UTF-8. Messages have λ and Å, but need no surrogates.
    std::string code_point() {
        const char digits[] = {next(), next(), next(), next(), '\0'};
        const unsigned long code = std::strtoul(digits, nullptr, 16);
        const auto tail = [code](int shift) { return char(0x80 | (code >> shift & 0x3F)); };
        if (code == 0 || (code >= 0xD800 && code < 0xE000)) return "?";
        if (code < 0x80) return {char(code)};
        if (code < 0x800) return {char(0xC0 | code >> 6), tail(0)};
        return {char(0xE0 | code >> 12), tail(6), tail(0)};
    }
};

}  // namespace

Json Json::parse(std::string_view source) { return JsonReader(source).value(0); }

bool Json::has(const std::string& key) const {
    return std::find(keys.begin(), keys.end(), key) != keys.end();
}

const Json& Json::operator[](const std::string& key) const {
    const auto place = std::find(keys.begin(), keys.end(), key);
    if (place == keys.end()) {
        throw Failure("the server's reply has no '" + key + "'. Use matching versions.");
    }
    return items[place - keys.begin()];
}

std::string json_string(const std::string& text) {
    std::string quoted = "\"";
    for (const char letter : text) {
        if (letter == '"' || letter == '\\') quoted += '\\';
        quoted += letter >= ' ' && letter <= '~' ? letter : '?';
    }
    return quoted + '"';
}

}  // namespace apserver
