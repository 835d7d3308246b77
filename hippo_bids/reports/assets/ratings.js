// A rating has marks, by scopes such as "L|shape" or "|" for the whole visit, and a comment.
class Ratings {
  constructor(given, onTrouble) {
    Object.assign(this, {given, onTrouble, stored: new Map()});
    this.prefix = `hippo-bids ${new URL(".", location.href).pathname} `;
    this.read();
  }

  static isValid(name, rating) {
    const isMark = ([scope, verdict]) => /^[LR]?\|[a-z]*$/.test(scope) && ["pass", "fail"].includes(verdict);
    return name.startsWith("sub-") && typeof rating?.comment === "string"
      && rating.marks instanceof Object && Object.entries(rating.marks).every(isMark);
  }

  read() {
    try {
      for (const [key, text] of Object.entries(localStorage)) {
        if (key.startsWith(`${this.prefix}sub-`)) this.stored.set(key.slice(this.prefix.length), JSON.parse(text));
      }
    } catch { this.onTrouble(); }
  }

  // A row of --exclude counts as a fail, unless it was already there when the visit was last rated.
  get(name) {
    const own = this.stored.get(name) ?? {marks: {}, comment: ""};
    const news = (this.given[name] ?? []).filter(([scope]) => !own.seen?.includes(scope));
    const reasons = [...new Set(news.map(([, reason]) => reason).filter(Boolean))];
    const marks = {...own.marks, ...Object.fromEntries(news.map(([scope]) => [scope, "fail"]))};
    return {...own, marks, comment: own.comment || reasons.join("; ")};
  }

  set(name, rating) {
    this.keep(name, {...rating, seen: (this.given[name] ?? []).map(([scope]) => scope)});
  }

  keep(name, rating) {
    this.stored.set(name, rating);
    try {
      localStorage.setItem(this.prefix + name, JSON.stringify(rating));
    } catch { this.onTrouble(); }
  }

  // Visits that this page does not list keep their ratings too.
  all() {
    const names = [...new Set([...this.stored.keys(), ...Object.keys(this.given)])];
    return names.sort(new Intl.Collator("en", {numeric: true}).compare).map(name => [name, this.get(name)]);
  }

  adopt(text) {
    const entries = Object.entries(JSON.parse(text).ratings ?? {});
    if (!entries.length || !entries.every(entry => Ratings.isValid(...entry))) {
      throw new Error("it holds no ratings that this page exported");
    }
    for (const [name, rating] of entries) this.keep(name, rating);
    return entries.length;
  }

  asJson() {
    const rated = this.all().filter(([, {marks, comment}]) => comment || Object.keys(marks).length);
    return JSON.stringify({ratings: Object.fromEntries(rated)}, null, 1);
  }

  // The file that --exclude reads.
  asExclusions() {
    const rows = [["participant_id", "session_id", "hemi", "stage", "reason"]];
    for (const [name, {marks, comment}] of this.all()) {
      const [participant, session] = name.split(/_(?=ses-)/);
      for (const scope of Object.keys(marks).filter(scope => marks[scope] === "fail")) {
        rows.push([participant, session, ...scope.split("|"), comment]);
      }
    }
    return rows.map(row => `${row.map(Ratings.cell).join("\t")}\n`).join("");
  }

  // A spreadsheet would run some text as a formula; after an apostrophe it stays text.
  static cell(value = "") {
    const text = value.replace(/[\s\p{Cc}\u200b]+/gu, " ").trim().replace(/^[=+\-@]/, "'$&") || "n/a";
    return /[",;]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  }
}
