// Lints the page of `granta web`. `.ci/lint-page` installs ESLint, and runs it with this file.
const { configs } = require("@eslint/js");

const message = "Names and contents are users' text. Build elements with shared/dom.js.";
const markup = ["innerHTML", "outerHTML", "insertAdjacentHTML", "srcdoc", "setHTMLUnsafe"];

module.exports = [
  configs.recommended,
  {
    rules: {
      // TypeScript checks this, and knows the browser's globals.
      "no-undef": "off",
      "no-restricted-properties": ["error", ...markup.map((property) => ({ property, message }))],
      "no-eval": "error",
      "no-var": "error",
      "prefer-const": "error",
      eqeqeq: "error",
    },
  },
];
