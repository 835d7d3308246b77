"use strict";
const hippo = {
  // Strings among the children become text, never markup.
  element(tag, properties = {}, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children.filter(child => child || child === 0));
    return made;
  },

  data: id => JSON.parse(document.getElementById(id).textContent),

  bytes: base64 => Uint8Array.from(atob(base64), letter => letter.charCodeAt(0)),

  // A page opened from a file may not read its neighbours, but may run them. Each calls receive.
  requests: new Map(),
  request(key, address) {
    if (!hippo.requests.has(key)) {
      const request = {};
      request.promise = new Promise((resolve, reject) => {
        request.resolve = resolve;
        const onerror = () => reject(new Error(`${decodeURI(address)} is not beside this page.`));
        document.head.append(hippo.element("script", {src: address, onerror}));
      });
      hippo.requests.set(key, request);
    }
    return hippo.requests.get(key).promise;
  },
  receive(key, content) { hippo.requests.get(key).resolve(content); },

  whenLoaded(image, act) {
    if (image.complete && image.naturalWidth) act();
    else image.addEventListener("load", act, {once: true});
  },

  // The part [left, top, width, height] of a picture, in a box that scales with the page.
  crop(image, [left, top, width, height]) {
    const box = hippo.element("div", {className: "crop"}, image);
    box.style.aspectRatio = `${width} / ${height}`;
    hippo.whenLoaded(image, () => Object.assign(image.style, {
      width: `${100 * image.naturalWidth / width}%`,
      left: `${-100 * left / width}%`,
      top: `${-100 * top / height}%`,
    }));
    return box;
  },

  // Shows in turn the frames that lie one above the other in the image.
  flicker(image, names) {
    const view = hippo.element("div", {className: "frames"});
    const buttons = names.map((name, place) => hippo.element(
      "button", {onclick: () => { play(false); show(place); }}, name));
    const toggle = hippo.element("button", {onclick: () => play(!playing)}, "Flicker");
    const whole = hippo.element(
      "div", {className: "flicker"}, hippo.element("div", {className: "controls"}, toggle, ...buttons), view);
    let shown = 0, playing = false;
    function show(place) {
      shown = place % names.length;
      image.style.transform = `translateY(${-100 * shown / names.length}%)`;
      buttons.forEach((button, other) => button.setAttribute("aria-pressed", other === shown));
    }
    function play(on) { toggle.setAttribute("aria-pressed", playing = on); }
    image.replaceWith(whole);
    view.append(image);
    view.onclick = () => { play(false); show(shown + 1); };
    hippo.whenLoaded(image, () => {
      view.style.aspectRatio = `${image.naturalWidth} / ${image.naturalHeight / names.length}`;
    });
    const timer = setInterval(() => {
      if (!whole.isConnected) clearInterval(timer);
      else if (playing) show(shown + 1);
    }, 900);
    play(!matchMedia("(prefers-reduced-motion: reduce)").matches);
    show(0);
    return whole;
  },
};
