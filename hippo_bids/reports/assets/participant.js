for (const look of document.querySelectorAll("[data-glance]")) {
  const figure = document.getElementById(look.getAttribute("href").slice(1));
  const image = hippo.element("img", {src: figure.querySelector("img").src, alt: ""});
  const part = look.dataset.glance;
  look.append(part ? hippo.crop(image, part.split(" ").map(Number)) : image);
}
for (const image of document.querySelectorAll("img[data-frames]")) {
  hippo.flicker(image, JSON.parse(image.dataset.frames));
}
for (const place of document.querySelectorAll(".viewer")) {
  const [button, status] = [place.querySelector("button"), place.querySelector("[role=status]")];
  button.onclick = async () => {
    button.disabled = true;
    status.textContent = "Loading…";
    try {
      await openViewer(place);
      button.parentElement.remove();
    } catch (error) {
      status.textContent = `${error.message} The pictures below show the same results.`;
    }
  };
}
